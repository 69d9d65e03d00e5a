//! Asserts the size of each type, and the offsets of its fields.

macro_rules! assert_layouts {
    ($($kind:ty, $size:literal { $($field:ident: $offset:literal),* })*) => {$(
        assert_eq!(size_of::<$kind>(), $size, stringify!($kind));
        $(assert_eq!(offset_of!($kind, $field), $offset, "{}.{}", stringify!($kind), stringify!($field));)*
    )*};
}
