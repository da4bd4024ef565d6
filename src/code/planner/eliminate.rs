//! Sparse Gaussian elimination: the slower solver, which finds a solution whenever there is one.
//!
//! It works on the equations connected to the wanted rows through unknowns, and always pivots on the
//! shortest, which keeps both the fill and the reads down. Each wanted row rides along as an equation
//! that is never a pivot. It is determined exactly if no unknown is left in it at the end.

use std::collections::BTreeSet;

use super::program::{Program, combine};
use super::system::{System, Term, Var};
use crate::code::field::div;

/// A sum, split into the part that cannot be computed yet, which is sorted, and the part that can.
#[derive(Default)]
struct Sum {
    unknown: Vec<Term>,
    known: Vec<Term>,
}

impl Sum {
    fn new(terms: &[Term], known: &[bool]) -> Sum {
        let (known, mut unknown): (Vec<Term>, Vec<Term>) =
            terms.iter().partition(|(var, _)| known[*var as usize]);
        unknown.sort_unstable();
        Sum { unknown, known }
    }

    fn coefficient(&self, var: Var) -> Option<u8> {
        self.unknown.binary_search_by_key(&var, |term| term.0).ok().map(|at| self.unknown[at].1)
    }
}

pub(super) fn solve(system: &System, known: &[bool], wanted: &[Var]) -> Option<Program> {
    let missing: Vec<Var> = wanted.iter().copied().filter(|&var| !known[var as usize]).collect();
    let mut sums: Vec<Sum> = system.equations().iter().map(|terms| Sum::new(terms, known)).collect();
    let equations = sums.len();
    sums.extend(missing.iter().map(|&var| Sum::new(&[(var, 1)], known)));

    // For each unknown, every sum that holds it, and perhaps some that no longer do.
    let mut holders = vec![Vec::new(); known.len()];
    for (index, sum) in sums.iter().enumerate() {
        sum.unknown.iter().for_each(|&(var, _)| holders[var as usize].push(index));
    }
    let connected = connected(&sums, &holders, &missing).into_iter().filter(|&index| index < equations);
    let mut by_length: BTreeSet<_> = connected.map(|index| (sums[index].unknown.len(), index)).collect();

    let mut program = Program::new(system.vars());
    while let Some((_, index)) = by_length.pop_first() {
        let pivot = std::mem::take(&mut sums[index]);
        let rarest = pivot.unknown.iter().min_by_key(|(var, _)| holders[*var as usize].len());
        let Some(&(var, leading)) = rarest else { continue };
        let side = program.fresh();
        program.define_together([(side, pivot.known)]);
        for holder in std::mem::take(&mut holders[var as usize]) {
            let sum = &mut sums[holder];
            let Some(coefficient) = sum.coefficient(var) else { continue };
            for &(added, _) in pivot.unknown.iter().filter(|(added, _)| sum.coefficient(*added).is_none()) {
                holders[added as usize].push(holder);
            }
            let scale = div(coefficient, leading);
            let waiting = by_length.remove(&(sum.unknown.len(), holder));
            sum.unknown = combine([(&sum.unknown[..], 1), (&pivot.unknown[..], scale)]);
            sum.known.push((side, scale));
            if waiting {
                by_length.insert((sum.unknown.len(), holder));
            }
        }
    }
    for (var, sum) in missing.into_iter().zip(sums.split_off(equations)) {
        if !sum.unknown.is_empty() {
            return None;
        }
        program.define_together([(var, sum.known)]);
    }
    Some(program)
}

/// The sums that a chain of shared unknowns links to `start`.
fn connected(sums: &[Sum], holders: &[Vec<usize>], start: &[Var]) -> BTreeSet<usize> {
    let mut reached = BTreeSet::new();
    let mut pending = start.to_vec();
    while let Some(var) = pending.pop() {
        for &index in &holders[var as usize] {
            if reached.insert(index) {
                pending.extend(sums[index].unknown.iter().map(|&(var, _)| var));
            }
        }
    }
    reached
}
