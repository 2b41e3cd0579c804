use super::*;

/// Multiplication from the field's definition, which shares nothing with the crate's tables.
fn product(mut a: u8, b: u8) -> u8 {
    let mut sum = 0;
    for bit in 0..8 {
        sum ^= a * (b >> bit & 1);
        a = (a << 1) ^ ((a >> 7) * 0x1d);
    }
    sum
}

fn random_bytes(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.u8(..)).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn compute(runs: &[Vec<u8>], sources: &[usize], target: usize) -> Vec<u8> {
    let mut sum = vec![0; runs[0].len()];
    for (&run, factor) in sources.iter().zip(factors(sources.len(), sources, target)) {
        add_product(&mut sum, &runs[run], factor);
    }
    sum
}

fn with_parity(mut runs: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let data = Vec::from_iter(0..runs.len());
    for _ in 0..MAX_PARITY_RUNS {
        runs.push(compute(&runs, &data, runs.len()));
    }
    runs
}

#[test]
fn the_field_is_that_of_polynomial_0x11d() {
    assert_eq!(product(0x80, 2), 0x1d);
    for a in 0..=255 {
        assert!((0..=255).all(|b| mul(a, b) == product(a, b)), "{a}");
        assert!(a == 0 || product(a, inv(a)) == 1, "{a}");
    }
}

#[test]
fn the_matrix_is_the_documented_one_at_every_width() {
    let rows = [
        "0101010101010101010101010101010101010101010101010101010101010101",
        "7ffc7efee97443d5d2c8028eb4ebe2e6b36b6c20f2b5fb75e3f087b0e7f1153e",
        "e2ffe6fdb485ebcc02078ebad2dac87643dbd578e9e874fa7e10fed87f29fcd0",
    ];
    for k in 1..=MAX_DATA_RUNS {
        for (p, row) in rows.iter().enumerate() {
            let found = factors(k, &Vec::from_iter(0..k), k + p);
            assert_eq!(hex(&found), row[..2 * k], "parity {p} of {k} runs");
            assert!((0..).zip(found).all(|(j, factor)| product(factor, 255 ^ p as u8 ^ j) == 255 ^ j));
        }
    }
}

#[test]
fn parity_bytes_are_the_documented_ones() {
    let runs = with_parity(["play", "back", "time"].map(Vec::from).into());
    assert_eq!(Vec::from_iter(runs[3..].iter().map(|run| hex(run))), ["66646f77", "770c4d55", "26acfef3"]);
}

/// Fewer than three erasures, or fewer parity runs, leave one of these sets to read from.
#[test]
fn every_run_comes_back_after_any_three_erasures() {
    let mut rng = fastrand::Rng::with_seed(1);
    for k in [1, 2, 3, 4, 5, 8, 13, 20, MAX_DATA_RUNS] {
        let runs = with_parity((0..k).map(|_| random_bytes(&mut rng, 37)).collect());
        let all = runs.len();
        for erased in (0..all).flat_map(|a| (0..a).flat_map(move |b| (0..b).map(move |c| [a, b, c]))) {
            let mut sources = Vec::from_iter((0..all).filter(|run| !erased.contains(run)));
            rng.shuffle(&mut sources);
            for target in erased.into_iter().chain([sources[0]]) {
                assert_eq!(compute(&runs, &sources, target), runs[target], "{target} from {sources:?}");
            }
        }
    }
}

fn assert_adds_products(name: &str, add: impl Fn(&mut [u8], &[u8], u8)) {
    let mut rng = fastrand::Rng::with_seed(2);
    let short = (0..=255).flat_map(|factor| (0..=130).map(move |len| (factor, len)));
    for (factor, len) in short.chain([(1, 4097), (2, 65_535), (0x8e, 512 << 10)]) {
        let (from, to) = (rng.usize(..64), rng.usize(..64));
        let bytes = &random_bytes(&mut rng, from + len)[from..];
        // The bytes on both sides of the sum must stay as they are.
        let mut sum = random_bytes(&mut rng, to + len + 64);
        let mut expected = sum.clone();
        expected[to..].iter_mut().zip(bytes).for_each(|(sum, &byte)| *sum ^= product(factor, byte));
        add(&mut sum[to..to + len], bytes, factor);
        assert!(sum == expected, "{name}: {len} bytes times {factor}");
    }
}

#[test]
fn every_kernel_of_this_processor_agrees_with_the_definition() {
    assert_adds_products("add_product", add_product);
    for name in ["scalar", "ssse3", "avx2", "gfni", "neon"] {
        if let Some(multiplier) = rusty_erasure::kernels_named(name).map(Multiplier::new) {
            assert_adds_products(name, |sum, bytes, factor| multiplier.add_product(sum, bytes, factor));
        }
    }
}

#[test]
#[should_panic(expected = "distinct runs")]
fn a_repeated_source_is_a_bug() {
    factors(3, &[0, 1, 1], 2);
}
