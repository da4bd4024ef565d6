//! A code as a sparse system of linear equations, each of which sums to zero.
//!
//! The variables are the stored symbols, in their sort order, and then the rows of the base parities.
//! Giving those a name keeps the equations short: a piggyback is one term, not 2k, and can be cancelled
//! without knowing the data beneath it.
//!
//! Each parity row has a base equation, which ties the base parity to the data, and an outer one, which
//! ties the stored parity to base parities. Either starts with the variable that it defines, and names no
//! variable twice.

use std::ops::Range;

use crate::code::base::BaseCode;
use crate::code::outer::{Construction, Piece};
use crate::code::{CodeSpec, Symbol};

/// The number of a variable.
pub(in crate::code) type Var = u32;

/// A variable and its coefficient, which is never zero.
pub(super) type Term = (Var, u8);

pub(in crate::code) struct System {
    data: usize,
    parities: usize,
    rows: usize,
    instance_rows: usize,
    /// The outer equations and then the base ones, each by parity and row.
    equations: Vec<Vec<Term>>,
}

impl System {
    pub(in crate::code) fn new(spec: &CodeSpec, base: &BaseCode, outer: &Construction) -> System {
        let (data, parities, base_rows) = (spec.data, spec.parity, base.rows());
        let rows = spec.instances * base_rows;
        let var =
            |shard: usize, instance: usize, row: usize| (shard * rows + instance * base_rows + row) as Var;
        let base_var = |piece: Piece, row: usize| var(spec.shards() + piece.parity, piece.instance, row);

        let (mut equations, mut base_equations) = (Vec::new(), Vec::new());
        for parity in 0..parities {
            for instance in 0..spec.instances {
                let piece = Piece { parity, instance };
                let mixed = outer.stored_terms(piece);
                for row in 0..base_rows {
                    let mut equation = vec![(var(data + parity, instance, row), 1)];
                    equation.extend(mixed.iter().map(|&(from, scale)| (base_var(from, row), scale)));
                    equations.push(equation);

                    let mut equation = vec![(base_var(piece, row), 1)];
                    let terms = base.parity_terms(parity, row);
                    equation.extend(
                        terms.iter().map(|&(from, scale)| (var(from.shard, instance, from.row), scale)),
                    );
                    base_equations.push(equation);
                }
            }
        }
        equations.append(&mut base_equations);
        System { data, parities, rows, instance_rows: base_rows, equations }
    }

    pub(in crate::code) fn var(&self, symbol: Symbol) -> Var {
        (symbol.shard * self.rows + symbol.row) as Var
    }

    pub(in crate::code) fn symbol(&self, var: Var) -> Symbol {
        Symbol { shard: var as usize / self.rows, row: var as usize % self.rows }
    }

    /// The row that a variable is in, if it is data.
    pub(super) fn data_row(&self, var: Var) -> Option<usize> {
        Some(self.symbol(var)).filter(|symbol| symbol.shard < self.data).map(|symbol| symbol.row)
    }

    pub(super) fn row_in_instance(&self, var: Var) -> usize {
        var as usize % self.instance_rows
    }

    /// The variables that are stored symbols.
    pub(in crate::code) fn stored(&self) -> Range<Var> {
        0..((self.data + self.parities) * self.rows) as Var
    }

    /// For each variable, whether it can be read.
    pub(in crate::code) fn known(&self, readable: impl Fn(Symbol) -> bool) -> Vec<bool> {
        let mut known: Vec<bool> = self.stored().map(|var| readable(self.symbol(var))).collect();
        known.resize(self.vars(), false);
        known
    }

    pub(super) fn vars(&self) -> usize {
        (self.data + 2 * self.parities) * self.rows
    }

    pub(super) fn parities(&self) -> usize {
        self.parities
    }

    pub(super) fn equations(&self) -> &[Vec<Term>] {
        &self.equations
    }

    /// Every equation, the cheapest to use first: the outer ones, which are short; then the base ones of
    /// rows that miss some data; then the others. Base equations follow the order of `parities`.
    pub(super) fn by_preference(&self, known: &[bool], parities: &[usize]) -> Vec<usize> {
        let outer = self.parities * self.rows;
        let misses_data = |row: &usize| (0..self.data).any(|shard| !known[shard * self.rows + row]);
        let (missing, whole): (Vec<usize>, Vec<usize>) = (0..self.rows).partition(misses_data);
        let mut order: Vec<usize> = (0..outer).collect();
        for rows in [missing, whole] {
            for parity in parities {
                order.extend(rows.iter().map(|row| outer + parity * self.rows + row));
            }
        }
        order
    }
}
