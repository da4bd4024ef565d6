//! The samples of every layer, in one list.
//!
//! The tests pin the stored examples' bytes and feed the checks mutations of them. `scripts/fuzz`
//! feeds the same checks from a coverage-guided fuzzer.

use crate::sample::Sample;

pub(crate) fn all() -> Vec<Sample> {
    let layers = [
        crate::crypto::samples::all,
        crate::pool::samples::all,
        crate::meta::samples::all,
        crate::store::samples::all,
        crate::fs::samples::all,
        crate::maintenance::samples::all,
        crate::control::samples::all,
        crate::cli::samples::all,
    ];
    layers.into_iter().flat_map(|all| all()).collect()
}

/// Runs the check that the first byte picks among a target's, on the rest.
#[cfg(fuzzing)]
pub fn fuzz(target: &str, input: &[u8]) {
    static SAMPLES: std::sync::LazyLock<Vec<Sample>> = std::sync::LazyLock::new(all);
    let samples: Vec<_> = SAMPLES.iter().filter(|sample| sample.target == target).collect();
    if let Some((first, rest)) = input.split_first() {
        (samples[usize::from(*first) % samples.len()].check)(rest);
    }
}

/// Valid inputs for [`fuzz`] to start from.
#[cfg(fuzzing)]
pub fn fuzz_seeds(target: &str) -> Vec<Vec<u8>> {
    let samples = all().into_iter().filter(|sample| sample.target == target);
    (0..).zip(samples).map(|(first, sample)| [vec![first], sample.bytes].concat()).collect()
}
