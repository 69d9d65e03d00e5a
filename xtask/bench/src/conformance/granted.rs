//! The verdicts on an explicit mapping, whichever protocol has asked for it.

use anyhow::Result;

use super::sheet::Finding;

/// In seconds. A mapping that a gateway fails to delete does not stay for long.
pub const LIFETIME: u32 = 120;

/// A server may refuse by its policy, so that is no departure.
pub fn without_mapping<const N: usize>(why: anyhow::Error) -> [Finding; N] {
    std::array::from_fn(|row| if row == 0 { Finding::plain(&why) } else { Finding::not_seen("no mapping") })
}

pub fn judge_mapping(forwards: bool) -> Finding {
    Finding::judge(forwards, "granted, and forwards", "granted, but does not forward")
}

/// A port that never forwarded cannot be seen to close.
pub fn judge_deletion(
    forwarded: bool,
    answer: Result<()>,
    forwards: impl FnOnce() -> Result<bool>,
) -> Result<Finding> {
    Ok(match answer {
        Err(why) => Finding::departs(why),
        Ok(()) if !forwarded => Finding::not_seen("the port never forwarded"),
        Ok(()) => Finding::judge(!forwards()?, "the port closes", "confirmed, but still forwards"),
    })
}
