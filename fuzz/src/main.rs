//! Feeds the parser that `PBFS_FUZZ_TARGET` names. `scripts/fuzz` builds and runs it.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<String> = LazyLock::new(|| std::env::var("PBFS_FUZZ_TARGET").expect("a target is named"));

libfuzzer_sys::fuzz_target!(
    init: {
        let corpus = std::path::PathBuf::from(std::env::var_os("PBFS_FUZZ_CORPUS").expect("a corpus is named"));
        for (number, seed) in pbfs::fuzz_seeds(&TARGET).iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus can be written");
        }
    },
    |input: &[u8]| pbfs::fuzz(&TARGET, input)
);
