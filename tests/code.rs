//! The codec through its public API: what it decodes, what it reads, and what it refuses.

use std::sync::Arc;

use pbfs::code::{Base, Code, CodeError, CodeSpec, Diagonal, Outer, Plan, Symbol};

/// An encoded segment, by shard and row.
struct Segment(Vec<Vec<Vec<u8>>>);

impl Segment {
    fn encode(code: &Code, row_bytes: usize) -> Segment {
        let mut random = fastrand::Rng::with_seed(3);
        let mut data = vec![vec![vec![0; row_bytes]; code.rows()]; code.spec().data];
        data.iter_mut().flatten().for_each(|row| random.fill(row));
        let mut segment = Segment(data);
        let parity = segment.run(&code.encode());
        segment.0.extend(parity.chunks(code.rows()).map(<[_]>::to_vec));
        segment
    }

    /// Hands a plan the rows that it lists and no others.
    fn run(&self, plan: &Plan) -> Vec<Vec<u8>> {
        let inputs: Vec<&[u8]> = plan.inputs().iter().map(|each| &self.0[each.shard][each.row][..]).collect();
        let mut outputs = vec![vec![0xa5; inputs[0].len()]; plan.outputs().len()];
        plan.run(&inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        outputs
    }

    fn check_rebuilds(&self, plan: &Plan, lost: &[usize]) {
        assert!(plan.inputs().iter().all(|input| !lost.contains(&input.shard)), "reads one of {lost:?}");
        let expected = lost.iter().flat_map(|&shard| &self.0[shard]);
        assert!(self.run(plan).iter().eq(expected), "wrong bytes for {lost:?}");
    }
}

fn default_code(data: usize, parity: usize) -> Code {
    Code::new(CodeSpec::new(data, parity)).unwrap()
}

/// Each construction over each base that the geometry allows.
fn variants(data: usize, parity: usize) -> impl Iterator<Item = Code> {
    let mut specs = Vec::new();
    for base in [Base::Long, Base::Zigzag] {
        let spec = CodeSpec { base, instances: parity, ..CodeSpec::new(data, parity) };
        specs.push(CodeSpec { outer: Outer::Coupled, ..spec });
        for carriers in [Diagonal::Main, Diagonal::Minor] {
            specs.extend((1..=parity).map(|instances| CodeSpec { instances, carriers, ..spec }));
        }
    }
    specs.into_iter().filter_map(|spec| Code::new(spec).ok())
}

fn others(code: &Code, lost: &[usize]) -> Vec<usize> {
    (0..code.spec().shards()).filter(|shard| !lost.contains(shard)).collect()
}

fn shards_read(plan: &Plan) -> Vec<usize> {
    plan.inputs().chunk_by(|a, b| a.shard == b.shard).map(|rows| rows[0].shard).collect()
}

#[test]
fn every_erasure_pattern_decodes() {
    for code in variants(4, 2).chain(variants(6, 3)).chain(variants(3, 4)).chain([default_code(10, 4)]) {
        let segment = Segment::encode(&code, 256);
        let shards = code.spec().shards();
        for pattern in (1..1_u32 << shards).filter(|set| set.count_ones() as usize <= code.spec().parity) {
            let lost: Vec<usize> = (0..shards).filter(|shard| pattern >> shard & 1 == 1).collect();
            let mut available = others(&code, &lost);
            available.rotate_left(pattern as usize % (shards - lost.len()));
            segment.check_rebuilds(&code.decode(&lost, &available).unwrap(), &lost);
        }
    }
}

#[test]
fn every_shard_is_repaired_from_only_the_planned_rows() {
    for (data, parity) in [(3, 1), (2, 2), (4, 2), (9, 2), (5, 3), (6, 3), (4, 4), (9, 4), (10, 4)] {
        for code in variants(data, parity) {
            let segment = Segment::encode(&code, 256);
            for lost in 0..data + parity {
                segment.check_rebuilds(&code.repair(&[lost], &others(&code, &[lost])).unwrap(), &[lost]);
            }
        }
    }
}

#[test]
fn repair_without_a_helper_decodes_from_the_first_k() {
    let code = default_code(6, 3);
    let plan = code.repair(&[1], &[8, 7, 7, 1, 6, 5, 0, 2, 3]).unwrap();
    assert_eq!(shards_read(&plan), [0, 2, 5, 6, 7, 8]);
    assert_eq!(plan.inputs().len(), 6 * code.rows());
    Segment::encode(&code, 100).check_rebuilds(&plan, &[1]);
}

#[test]
fn parity_repair_does_not_miss_a_shard_that_is_no_helper() {
    let code = default_code(6, 4);
    let plan = code.repair(&[6], &others(&code, &[6, 8])).unwrap();
    assert_eq!(plan.inputs().len(), 4 * code.rows());
}

#[test]
fn one_row_of_a_lost_data_shard_costs_about_k_reads() {
    for code in variants(4, 2).chain(variants(4, 3)).chain([default_code(10, 4)]) {
        let CodeSpec { data, instances, outer, .. } = code.spec();
        let segment = Segment::encode(&code, 16);
        for (shard, row) in [0, data - 1].into_iter().flat_map(|i| (0..code.rows()).map(move |row| (i, row)))
        {
            let extra = match (outer, row / (code.rows() / instances)) {
                (Outer::Piggyback, instance) if instance == instances - 1 => instances - 1,
                (Outer::Coupled, 1..) => 1,
                _ => 0,
            };
            let plan = code.recover(&[Symbol { shard, row }], &[shard], &[]).unwrap();
            assert!(plan.inputs().len() <= data + extra, "{}: row {row} takes {plan:?}", code.spec());
            assert_eq!(segment.run(&plan), [segment.0[shard][row].clone()]);
        }
    }
}

#[test]
fn one_row_with_two_shards_lost_reads_a_small_part_of_the_segment() {
    let code = default_code(10, 4);
    let reads =
        |other, row| code.recover(&[Symbol { shard: 0, row }], &[0, other], &[]).unwrap().inputs().len();
    for other in 1..14 {
        let reads: Vec<usize> = (0..code.rows()).step_by(5).map(|row| reads(other, row)).collect();
        let (mean, most) = (reads.iter().sum::<usize>() / reads.len(), reads.iter().max().unwrap());
        // A whole decode reads 1,920. At worst a row is tied to 16, each with 13 terms and 4 piggybacks.
        assert!(
            mean <= 60 && *most <= 16 * 17,
            "without shard {other}: {mean} rows on average, {most} at most"
        );
    }
}

#[test]
fn scattered_damage_in_every_shard_is_recovered() {
    let code = default_code(4, 2);
    let segment = Segment::encode(&code, 300);
    let damaged: Vec<Symbol> = (0..6).map(|shard| Symbol { shard, row: shard }).collect();
    let plan = code.recover(&damaged, &[], &damaged).unwrap();
    assert!(segment.run(&plan).iter().eq((0..6).map(|shard| &segment.0[shard][shard])));
}

#[test]
fn impossible_and_senseless_requests_are_errors() {
    let code = default_code(4, 2);
    let first = Symbol { shard: 0, row: 0 };
    assert_eq!(code.repair(&[0], &[1, 2, 3, 3]).unwrap_err(), CodeError::Unrecoverable);
    assert_eq!(code.decode(&[0, 1, 2], &[0, 3, 4, 5]).unwrap_err(), CodeError::Unrecoverable);
    assert_eq!(code.recover(&[first], &[0, 1, 2], &[]).unwrap_err(), CodeError::Unrecoverable);
    for refused in [
        code.repair(&[6], &[0, 1, 2, 3]),
        code.decode(&[0], &[1, 2, 3, 4, usize::MAX]),
        code.recover(&[Symbol { shard: 0, row: 8 }], &[], &[]),
        code.recover(&[first], &[64], &[]),
        code.recover(&[first], &[], &[Symbol { shard: usize::MAX, row: 0 }]),
    ] {
        assert!(matches!(refused, Err(CodeError::OutOfRange(_))));
    }
}

#[test]
fn asking_for_nothing_reads_nothing() {
    let code = default_code(4, 2);
    for plan in [code.recover(&[], &[0], &[]).unwrap(), code.repair(&[], &[0, 1, 2, 3]).unwrap()] {
        assert!(plan.inputs().is_empty() && plan.outputs().is_empty());
        plan.run(&[], &mut []);
    }
}

#[test]
#[should_panic(expected = "slices of one length")]
fn slices_of_unequal_length_are_caught() {
    default_code(2, 1).encode().run(&[&[0; 512], &[0; 256]], &mut [&mut [0; 512]]);
}

#[test]
fn the_default_has_the_cheapest_parity_repair() {
    let defaults = [(3, 1), (18, 2), (6, 3), (7, 3), (6, 4), (7, 4), (12, 4), (13, 4)];
    assert_eq!(defaults.map(|(k, r)| CodeSpec::new(k, r).instances), [1, 2, 2, 3, 2, 3, 3, 4]);
    assert_eq!(CodeSpec::new(4, 2).to_string(), "4+2 long, piggybacked over 2 instances");
}

#[test]
fn unsupported_codes_are_refused_with_what_is_accepted() {
    let reason = |spec| Code::new(spec).unwrap_err().to_string();
    let spec = CodeSpec::new(6, 3);
    assert_eq!(reason(CodeSpec::new(4, 5)), "unsupported code 4+5: there must be 1 to 4 parity shards");
    assert!(reason(CodeSpec::new(19, 2)).ends_with("the long code goes from 2+2 to 18+2"));
    assert!(reason(CodeSpec { base: Base::Zigzag, ..spec }).ends_with("from 2+3 to 5+3"));
    assert!(reason(CodeSpec { instances: 4, ..spec }).ends_with("must be 2 to 3, not 4"));
    assert!(reason(CodeSpec { outer: Outer::Coupled, ..spec }).ends_with("must be 3, not 2"));
    for wild in [0, 1 << 32, usize::MAX] {
        reason(CodeSpec::new(wild, 2));
        reason(CodeSpec::new(4, wild));
        reason(CodeSpec { instances: wild, ..spec });
        assert!(CodeSpec::new(wild, wild).shards() >= wild);
    }
}

#[test]
fn invalid_carrier_tables_are_refused_with_the_reason() {
    let spec = CodeSpec::new(7, 3);
    let reason = |spec, table: &[Vec<usize>]| Code::with_carriers(spec, table).unwrap_err().to_string();
    let ending_in = |last: Vec<usize>| [vec![1, 2], vec![0, 2], last];
    assert!(Code::with_carriers(spec, &ending_in(vec![0, 1])).is_ok());
    assert!(reason(spec, &[]).contains("it has 0 rows"));
    assert!(reason(spec, &ending_in(vec![0])).contains("parity 2 has 1 carriers, and needs 2"));
    assert!(reason(spec, &ending_in(vec![0, 3])).contains("there is no parity 3"));
    assert!(reason(spec, &ending_in(vec![0, 2])).contains("parity 2 carries itself"));
    assert!(reason(spec, &ending_in(vec![1, 1])).contains("parity 1 carries two instances of parity 2"));
    let coupled = CodeSpec { outer: Outer::Coupled, ..spec };
    assert!(reason(coupled, &ending_in(vec![0, 1])).contains("only a piggybacked code"));
}

#[test]
fn plans_are_shared_between_threads_until_newer_ones_push_them_out() {
    let code = default_code(16, 4);
    let all = others(&code, &[]);
    let first = code.repair(&[0], &all).unwrap();
    let again = std::thread::scope(|scope| scope.spawn(|| code.repair(&[0], &all).unwrap()).join().unwrap());
    assert!(Arc::ptr_eq(&first, &again));

    let held = Arc::downgrade(&first);
    drop((first, again));
    let mut pairs = (0..20).flat_map(|a| (0..a).map(move |b| [a, b]));
    assert!(pairs.any(|lost| code.decode(&lost, &all).is_ok() && held.upgrade().is_none()));
}
