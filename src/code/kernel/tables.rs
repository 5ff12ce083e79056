//! Multiplication by each element of GF(256), in the forms that the instruction sets want.

const fn product(mut a: u8, mut b: u8) -> u8 {
    let mut sum = 0;
    while b != 0 {
        if b & 1 == 1 {
            sum ^= a;
        }
        a = (a << 1) ^ if a & 0x80 == 0 { 0 } else { 0x1d };
        b >>= 1;
    }
    sum
}

/// Builds an array at compile time from an expression of the index.
macro_rules! table {
    ($length:literal, $zero:expr, |$index:ident| $entry:expr) => {{
        let mut table = [$zero; $length];
        let mut $index = 0;
        while $index < $length {
            table[$index] = $entry;
            $index += 1;
        }
        table
    }};
}

pub(in crate::code) static PRODUCTS: [[u8; 256]; 256] =
    table!(256, [0; 256], |a| table!(256, 0, |b| product(a as u8, b as u8)));

/// For each factor, its products with every low half of a byte, and with every high half.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) static NIBBLES: [[[u8; 16]; 2]; 256] = table!(256, [[0; 16]; 2], |a| [
    table!(16, 0, |b| product(a as u8, b as u8)),
    table!(16, 0, |b| product(a as u8, (b as u8) << 4)),
]);

/// For each factor, the bit matrix that GFNI takes: byte `7 - i` selects the bits that make bit `i`.
#[cfg(target_arch = "x86_64")]
pub(super) static BIT_MATRICES: [u64; 256] = table!(256, 0, |a| {
    let mut matrix = 0;
    let mut cell = 0;
    while cell < 64 {
        let to = 7 - cell / 8;
        let from = cell % 8;
        matrix |= ((product(a as u8, 1 << from) >> to & 1) as u64) << cell;
        cell += 1;
    }
    matrix
});
