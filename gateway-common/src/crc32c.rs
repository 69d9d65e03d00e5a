//! Updates SCTP's checksum, a CRC32c (RFC 9260 §6.8), for a change of the packet's first word.
//!
//! A CRC is linear. So it changes by the changed bits, multiplied by x once for each bit from there to the packet's
//! end. Polynomials are reflected here, as the checksum is: the highest bit is the constant term.

const POLYNOMIAL: u32 = 0x82f6_3b78;
/// The polynomial x⁸, which moves a change past one byte.
const PAST_ONE_BYTE: u32 = 1 << 23;
/// The polynomials that move it past 1, 2, 4 and so on up to 32,768 bytes.
pub const PAST_BYTES: [u32; 16] = {
    let (mut powers, mut bit) = ([PAST_ONE_BYTE; 16], 1);
    while bit < powers.len() {
        powers[bit] = multiply(powers[bit - 1], powers[bit - 1]);
        bit += 1;
    }
    powers
};

/// The product of two polynomials, modulo that of the CRC. It has no branch, so the verifier follows one path.
#[inline(always)]
pub const fn multiply(mut a: u32, mut b: u32) -> u32 {
    let (mut product, mut bit) = (0, 0);
    while bit < u32::BITS {
        bit += 1;
        product ^= b.wrapping_mul(a >> 31);
        b = b >> 1 ^ POLYNOMIAL.wrapping_mul(b & 1);
        a <<= 1;
    }
    product
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crc(bytes: &[u8]) -> u32 {
        let step = |crc: u32, _| if crc & 1 == 0 { crc >> 1 } else { crc >> 1 ^ POLYNOMIAL };
        !bytes.iter().fold(u32::MAX, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))
    }

    #[test]
    fn a_changed_word_changes_the_checksum_by_its_product() {
        assert_eq!(crc(b"123456789"), 0xe306_9283, "the check value of CRC-32C");
        let change = u32::from_le_bytes(*b"1234") ^ u32::from_le_bytes(*b"abcd");
        let moved = multiply(multiply(change, PAST_BYTES[0]), PAST_BYTES[3]);
        assert_eq!(crc(b"123456789") ^ moved, crc(b"abcd56789"));
    }
}
