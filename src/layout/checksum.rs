//! The CRC32C of two runs of bytes laid end to end, from the CRC of each.
//!
//! The `crc32c` crate's own version squares a matrix on every call, which is too slow for a
//! download that joins a quarter of a million pieces.

const POLYNOMIAL: u32 = 0x82f6_3b78;

/// Multiplies two polynomials modulo the CRC's. The highest bit is the constant term.
const fn multiply(a: u32, mut b: u32) -> u32 {
    let (mut product, mut term) = (0, 1 << 31);
    while term != 0 {
        if a & term != 0 {
            product ^= b;
        }
        b = (b >> 1) ^ if b & 1 == 1 { POLYNOMIAL } else { 0 };
        term >>= 1;
    }
    product
}

/// Entry `n` shifts a CRC past 2^n bytes.
const SHIFTS: [u32; 32] = {
    let mut shifts = [1 << (31 - 8); 32];
    let mut n = 1;
    while n < 32 {
        shifts[n] = multiply(shifts[n - 1], shifts[n - 1]);
        n += 1;
    }
    shifts
};

pub fn concatenated(first: u32, second: u32, second_len: u32) -> u32 {
    (0..32).filter(|n| second_len >> n & 1 == 1).fold(first, |sum, n| multiply(sum, SHIFTS[n])) ^ second
}

#[cfg(test)]
mod tests {
    use crc32c::crc32c;

    #[test]
    fn agrees_with_summing_the_whole() {
        let bytes: Vec<u8> = (0..100_000u32).map(|i| (i.wrapping_mul(i) >> 3) as u8).collect();
        for at in [0, 1, 4096, 77_777, bytes.len()] {
            let (a, b) = bytes.split_at(at);
            assert_eq!(super::concatenated(crc32c(a), crc32c(b), b.len() as u32), crc32c(&bytes));
        }
    }
}
