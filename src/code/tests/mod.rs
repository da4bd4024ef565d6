//! Tests that need the codec's insides. Those of its public face are in `tests/code.rs`.

mod balance;
mod carriers;
mod kernels;
mod oracle;
mod rank;

use super::{Base, Code, CodeSpec, Diagonal, Outer};

/// Every accepted code, found by asking. Diagonals that make no difference are left out.
fn accepted_codes() -> impl Iterator<Item = Code> {
    let outers = [
        (Outer::Piggyback, Diagonal::Main),
        (Outer::Piggyback, Diagonal::Minor),
        (Outer::Coupled, Diagonal::Main),
    ];
    let mut specs = Vec::new();
    for base in [Base::Long, Base::Zigzag] {
        for (outer, carriers) in outers {
            for (data, parity) in (0..24).flat_map(|data| (0..6).map(move |parity| (data, parity))) {
                if carriers == Diagonal::Main || parity > 2 {
                    specs.extend((0..6).map(|instances| CodeSpec {
                        base,
                        outer,
                        data,
                        parity,
                        instances,
                        carriers,
                    }));
                }
            }
        }
    }
    specs.into_iter().filter_map(|spec| Code::new(spec).ok())
}

#[test]
fn every_accepted_code_repairs_with_the_reads_of_its_formula() {
    let mut count = 0;
    for code in accepted_codes() {
        let spec = code.spec();
        let (k, r, s, n, rows) = (spec.data, spec.parity, spec.instances, spec.shards(), code.rows());
        assert!(rows <= 1024, "{spec}");
        let shards: Vec<usize> = (0..n).collect();
        for lost in 0..n {
            let at_bound = lost < k || spec.outer == Outer::Coupled;
            let formula = if at_bound { (n - 1) * rows / r } else { (k + s * (s - 1)) * rows / s };
            let plan = code.repair(&[lost], &shards).unwrap();
            assert_eq!(plan.inputs().len(), formula.min(k * rows), "{spec}, shard {lost}");
            assert_eq!(plan.outputs().len(), rows, "{spec}, shard {lost}");
        }
        count += 1;
    }
    assert_eq!(count, 316);
}
