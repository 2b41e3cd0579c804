//! Media of any rate, made without an encoder.

use std::path::Path;

/// Bytes that are the same for the same seed.
pub fn noise(seed: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A 16-bit stereo WAV file of noise that plays `rate` bytes a second, rounded down to whole samples.
/// Files that play under 10 s are not streams.
pub fn wav(rate: u64, seconds: u64) -> Vec<u8> {
    const FRAME: u32 = 4;
    let sample_rate = u32::try_from(rate).unwrap() / FRAME;
    let length = u32::try_from(u64::from(sample_rate * FRAME) * seconds).expect("a WAV holds under 4 GiB");
    let header: [&[u8]; 12] = [
        b"RIFF",
        &(length + 36).to_le_bytes(),
        b"WAVEfmt ",
        &16u32.to_le_bytes(),
        &1u16.to_le_bytes(), // PCM
        &2u16.to_le_bytes(), // channels
        &sample_rate.to_le_bytes(),
        &(sample_rate * FRAME).to_le_bytes(),
        &(FRAME as u16).to_le_bytes(),
        &16u16.to_le_bytes(), // bits in a sample
        b"data",
        &length.to_le_bytes(),
    ];
    let header = header.concat();
    let mut file = noise(rate ^ seconds, header.len() as u64 + u64::from(length));
    file[..header.len()].copy_from_slice(&header);
    file
}

pub fn write_wav(path: impl AsRef<Path>, rate: u64, seconds: u64) {
    std::fs::write(path, wav(rate, seconds)).unwrap();
}
