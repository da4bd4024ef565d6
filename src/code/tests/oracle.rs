//! Plans against a dense statement of the code that owes nothing to the planner.

use fastrand::Rng;

use crate::code::field::{add_scaled, div};
use crate::code::outer::Piece;
use crate::code::{Base, Code, CodeError, CodeSpec, Outer, Plan, Symbol};

/// A stored row as a sum of data rows.
fn terms(code: &Code, symbol: Symbol) -> Vec<(Symbol, u8)> {
    let Some(parity) = symbol.shard.checked_sub(code.spec.data) else { return vec![(symbol, 1)] };
    let base_rows = code.base.rows();
    let mut terms = Vec::new();
    for (piece, scale) in code.outer.stored_terms(Piece { parity, instance: symbol.row / base_rows }) {
        for (Symbol { shard, row }, coefficient) in
            code.base.parity_terms(piece.parity, symbol.row % base_rows)
        {
            let row = piece.instance * base_rows + row;
            terms.push((Symbol { shard, row }, crate::code::field::mul(scale, coefficient)));
        }
    }
    terms
}

fn symbols(code: &Code) -> impl Iterator<Item = Symbol> {
    let rows = code.rows();
    (0..code.spec.shards()).flat_map(move |shard| (0..rows).map(move |row| Symbol { shard, row }))
}

/// A segment of random data, encoded term by term.
pub(super) struct Codeword {
    spec: CodeSpec,
    shards: Vec<Vec<[u8; 4]>>,
}

impl Codeword {
    pub(super) fn random(code: &Code, random: &mut Rng) -> Codeword {
        let mut shards = vec![vec![[0; 4]; code.rows()]; code.spec.shards()];
        shards.iter_mut().flatten().for_each(|row| random.fill(row));
        for symbol in symbols(code) {
            let mut sum = [0; 4];
            for (from, scale) in terms(code, symbol) {
                add_scaled(&mut sum, &shards[from.shard][from.row], scale);
            }
            shards[symbol.shard][symbol.row] = sum;
        }
        Codeword { spec: code.spec, shards }
    }

    pub(super) fn check(&self, plan: &Plan) {
        let row = |symbol: &Symbol| &self.shards[symbol.shard][symbol.row][..];
        let inputs: Vec<&[u8]> = plan.inputs().iter().map(row).collect();
        let mut outputs = vec![[0xa5; 4]; plan.outputs().len()];
        plan.run(&inputs, &mut outputs.iter_mut().map(|row| &mut row[..]).collect::<Vec<_>>());
        for (symbol, output) in plan.outputs().iter().zip(&outputs) {
            assert_eq!(output, row(symbol), "{}: {symbol:?}", self.spec);
        }
    }
}

/// The span of the readable rows, by dense elimination over the data rows that are not readable.
struct Span<'a> {
    code: &'a Code,
    unknown: Vec<Symbol>,
    /// By the column of its leading 1.
    basis: Vec<Option<Vec<u8>>>,
}

impl<'a> Span<'a> {
    fn new(code: &'a Code, readable: impl Fn(&Symbol) -> bool) -> Span<'a> {
        let unknown: Vec<_> =
            symbols(code).filter(|each| each.shard < code.spec.data && !readable(each)).collect();
        let mut span = Span { code, basis: vec![None; unknown.len()], unknown };
        for symbol in symbols(code).filter(readable) {
            if let Some((column, rest)) = span.remainder(symbol) {
                add_scaled(span.basis[column].insert(vec![0; rest.len()]), &rest, div(1, rest[column]));
            }
        }
        span
    }

    /// What is left of a row outside the span, and where that starts. `None` if the row is determined.
    fn remainder(&self, symbol: Symbol) -> Option<(usize, Vec<u8>)> {
        let mut rest = vec![0; self.unknown.len()];
        for (from, scale) in terms(self.code, symbol) {
            if let Ok(column) = self.unknown.binary_search(&from) {
                rest[column] ^= scale;
            }
        }
        for column in 0..rest.len() {
            match (rest[column], &self.basis[column]) {
                (0, _) => {}
                (scale, Some(row)) => add_scaled(&mut rest, row, scale),
                (_, None) => return Some((column, rest)),
            }
        }
        None
    }
}

#[test]
fn recover_succeeds_exactly_when_the_rows_are_determined() {
    let seed = std::env::var("PBFS_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("PBFS_SEED={seed}");
    let mut random = Rng::with_seed(seed);
    let (mut recovered_wide, mut refused) = (0, 0);
    let long =
        [(3, 1), (2, 2), (4, 2), (7, 2), (6, 3), (4, 4), (6, 4)].map(|geometry| (Base::Long, geometry));
    let zigzag = [(4, 2), (3, 3), (2, 4)].map(|geometry| (Base::Zigzag, geometry));
    for (base, (k, r)) in long.into_iter().chain(zigzag) {
        for (outer, instances) in [(Outer::Piggyback, r.min(2)), (Outer::Piggyback, r), (Outer::Coupled, r)] {
            let code = Code::new(CodeSpec { base, outer, instances, ..CodeSpec::new(k, r) }).unwrap();
            let codeword = Codeword::random(&code, &mut random);
            for _ in 0..40 {
                let mut lost: Vec<usize> = (0..k + r).collect();
                random.shuffle(&mut lost);
                lost.truncate(random.usize(0..=r + 1));
                // From no damage to a little more than the spare parity can make up for.
                let spare = r.saturating_sub(lost.len()) * code.rows();
                let mut damaged: Vec<Symbol> =
                    symbols(&code).filter(|each| !lost.contains(&each.shard)).collect();
                random.shuffle(&mut damaged);
                damaged.truncate(random.usize(0..=spare * 5 / 4 + 1));

                let readable = |symbol: &Symbol| !lost.contains(&symbol.shard) && !damaged.contains(symbol);
                let span = Span::new(&code, readable);
                let (mut determined, mut hopeless): (Vec<_>, Vec<_>) = symbols(&code)
                    .filter(|each| !readable(each))
                    .partition(|&each| span.remainder(each).is_none());
                random.shuffle(&mut hopeless);
                for &symbol in hopeless.iter().take(3) {
                    assert_eq!(
                        code.recover(&[symbol], &lost, &damaged).unwrap_err(),
                        CodeError::Unrecoverable
                    );
                    refused += 1;
                }
                random.shuffle(&mut determined);
                determined.extend(symbols(&code).find(readable));
                for wanted in determined.chunks(1).take(3).chain([&determined[..]]) {
                    let plan = code.recover(wanted, &lost, &damaged).unwrap();
                    assert!(plan.inputs().iter().all(readable));
                    assert!(plan.inputs().is_sorted() && plan.outputs().is_sorted());
                    assert!(
                        plan.outputs().len() == wanted.len()
                            && wanted.iter().all(|w| plan.outputs().contains(w))
                    );
                    codeword.check(&plan);
                }
                let touched =
                    (0..k + r).filter(|&shard| damaged.iter().any(|each| each.shard == shard)).count();
                recovered_wide += usize::from(hopeless.is_empty() && lost.len() + touched > r);
            }
        }
    }
    assert!(recovered_wide > 100 && refused > 100, "too few hard cases: {recovered_wide}, {refused}");
}
