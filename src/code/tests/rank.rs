//! The largest codes survive every pattern of r erasures.
//!
//! A plan exists only if every block of the system was inverted, which proves full rank. Running it on a
//! codeword then checks the plan itself.

use super::oracle::Codeword;
use crate::code::design::complete;
use crate::code::{Base, Code, CodeSpec, Outer, Symbol};

fn largest_codes() -> impl Iterator<Item = Code> {
    let geometries = [Base::Long, Base::Zigzag].into_iter().flat_map(|base| (2..=4).map(move |r| (base, r)));
    geometries.flat_map(|(base, r)| {
        let spec = CodeSpec { base, instances: r, ..CodeSpec::new(base.max_data(r), r) };
        [Outer::Piggyback, Outer::Coupled].map(|outer| Code::new(CodeSpec { outer, ..spec }).unwrap())
    })
}

fn check_patterns(codes: impl Iterator<Item = Code>, at_most: usize) {
    let mut random = fastrand::Rng::with_seed(2);
    for code in codes {
        let codeword = Codeword::random(&code, &mut random);
        let shards: Vec<usize> = (0..code.spec.shards()).collect();
        let mut patterns = complete(shards.len(), code.spec.parity);
        random.shuffle(&mut patterns);
        for lost in patterns.iter().take(at_most) {
            let plan = code.decode(lost, &shards);
            codeword.check(&plan.unwrap_or_else(|_| panic!("{} cannot decode {lost:?}", code.spec)));
        }
        for lost in patterns.iter().take(3) {
            let wanted = Symbol { shard: lost[0], row: random.usize(..code.rows()) };
            codeword.check(&code.recover(&[wanted], lost, &[]).unwrap());
        }
    }
}

#[test]
fn the_largest_codes_decode_a_sample_of_patterns() {
    check_patterns(largest_codes(), 3);
}

#[test]
#[ignore = "takes a minute or two"]
fn the_largest_codes_decode_every_pattern_except_at_16_plus_4() {
    check_patterns(largest_codes().filter(|code| (code.spec.data, code.spec.parity) != (16, 4)), usize::MAX);
}

#[test]
#[ignore = "takes many minutes"]
fn the_largest_codes_decode_every_pattern_at_16_plus_4() {
    check_patterns(largest_codes().filter(|code| (code.spec.data, code.spec.parity) == (16, 4)), usize::MAX);
}
