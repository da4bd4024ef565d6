//! Carrier tables: the published ones, and a search through all of them.

use super::oracle::Codeword;
use crate::code::outer::Piece;
use crate::code::{Code, CodeSpec, Diagonal};

fn spec(data: usize, parity: usize, instances: usize) -> CodeSpec {
    CodeSpec { instances, ..CodeSpec::new(data, parity) }
}

fn carried(code: &Code, parity: usize) -> Vec<Piece> {
    let terms = code.outer.stored_terms(Piece { parity, instance: code.spec.instances - 1 });
    terms[1..].iter().map(|&(piece, _)| piece).collect()
}

/// What each parity carries, as `parity.instance` counted from 1.
fn describe(code: &Code) -> String {
    let describe_one = |parity| {
        let mut pieces = carried(code, parity);
        pieces.sort_by_key(|piece| (piece.instance, piece.parity));
        let names: Vec<_> =
            pieces.iter().map(|piece| format!("{}.{}", piece.parity + 1, piece.instance + 1)).collect();
        names.join(" ")
    };
    (0..code.spec.parity).map(describe_one).collect::<Vec<_>>().join(" | ")
}

/// Every table that `with_carriers` accepts, out of all whose rows pass on their own.
fn valid_tables(parity: usize, instances: usize) -> Vec<Vec<Vec<usize>>> {
    let accepted = |table: &[Vec<usize>]| Code::with_carriers(spec(2, parity, instances), table).is_ok();
    let any_row =
        |number: usize| (0..instances as u32 - 1).map(|at| number / parity.pow(at) % parity).collect();
    let mut tables = vec![(0..parity).map(|j| (1..instances).map(|t| (j + t) % parity).collect()).collect()];
    for changed in 0..parity {
        let variants = |table: Vec<Vec<usize>>| {
            (0..parity.pow(instances as u32 - 1)).map(move |number| {
                let mut table = table.clone();
                table[changed] = any_row(number);
                table
            })
        };
        tables = tables.into_iter().flat_map(variants).filter(|table| accepted(table)).collect();
    }
    tables
}

#[test]
fn the_five_known_tables_match() {
    let diagonal = |s, carriers| describe(&Code::new(CodeSpec { carriers, ..spec(9, 4, s) }).unwrap());
    assert_eq!(diagonal(3, Diagonal::Main), "3.1 4.2 | 4.1 1.2 | 1.1 2.2 | 2.1 3.2");
    assert_eq!(diagonal(3, Diagonal::Minor), "3.1 2.2 | 4.1 3.2 | 1.1 4.2 | 2.1 1.2");
    assert_eq!(diagonal(4, Diagonal::Main), "2.1 3.2 4.3 | 3.1 4.2 1.3 | 4.1 1.2 2.3 | 1.1 2.2 3.3");
    assert_eq!(diagonal(4, Diagonal::Minor), "4.1 3.2 2.3 | 1.1 4.2 3.3 | 2.1 1.2 4.3 | 3.1 2.2 1.3");

    let table = [vec![1, 2, 3], vec![0, 2, 3], vec![0, 1, 3], vec![0, 1, 2]];
    let neither = Code::with_carriers(spec(9, 4, 4), &table).unwrap();
    assert_eq!(describe(&neither), "2.1 3.1 4.1 | 1.1 3.2 4.2 | 1.2 2.2 4.3 | 1.3 2.3 3.3");
}

#[test]
fn a_table_is_cheapest_exactly_when_all_parities_carry_equally_many() {
    const DATA: usize = 12;
    for (r, s, count) in [(3, 2, 8), (3, 3, 8), (4, 2, 81), (4, 3, 1296), (4, 4, 1296)] {
        let tables = valid_tables(r, s);
        assert_eq!(tables.len(), count);
        let mut even_tables = 0;
        for table in tables {
            let code = Code::with_carriers(spec(DATA, r, s), &table).unwrap();
            let rows: usize = (DATA..DATA + r).flat_map(|lost| code.repair_rows(lost)).sum();
            let least = r * (DATA + s * (s - 1)) * code.base.rows();
            let even = (0..r).all(|parity| carried(&code, parity).len() == s - 1);
            assert!(if even { rows == least } else { rows > least }, "{table:?}");
            even_tables += usize::from(even);
        }
        assert!(even_tables > 0);
    }
}

#[test]
fn uneven_tables_repair_and_decode_too() {
    let mut random = fastrand::Rng::with_seed(1);
    for (r, s) in [(3, 2), (3, 3), (4, 2), (4, 3), (4, 4)] {
        let mut tables = valid_tables(r, s);
        random.shuffle(&mut tables);
        for table in &tables[..8] {
            let code = Code::with_carriers(spec(7, r, s), table).unwrap();
            let codeword = Codeword::random(&code, &mut random);
            let mut shards: Vec<usize> = (0..7 + r).collect();
            for lost in 0..7 + r {
                random.shuffle(&mut shards);
                let plan = code.repair(&[lost], &shards).unwrap();
                assert_eq!(plan.inputs().len(), code.repair_rows(lost).iter().sum::<usize>(), "{table:?}");
                codeword.check(&plan);
                codeword.check(&code.decode(&shards[..r], &shards).unwrap());
            }
        }
    }
}
