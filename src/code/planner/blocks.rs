//! Solves the system by its shape, so that only small matrices are ever inverted.
//!
//! Each unknown is matched with an equation of its own. An unknown then depends on the others in its
//! equation, and the strongly connected components of that graph are blocks which can be solved one after
//! another. Only blocks that the wanted rows depend on are visited.
//!
//! The matching does not look at coefficients, so it can pick a singular block, or miss a solution that
//! needs terms to cancel. Then the answer is `None`. It is never wrong.

use super::program::{Program, combine};
use super::system::{System, Term, Var};
use crate::code::field::invert;

const NONE: usize = usize::MAX;

/// What one more pass over a row costs, counted in terms of a dot product.
const PASS_COST: usize = 2;

pub(super) struct Blocks<'a> {
    system: &'a System,
    known: &'a [bool],
    equation_of: Vec<usize>,
    /// Each block depends only on earlier ones.
    blocks: Vec<Vec<Var>>,
}

impl<'a> Blocks<'a> {
    /// Where there is a choice of equations, takes those that come first in `parities`.
    pub(super) fn find(
        system: &'a System,
        known: &'a [bool],
        wanted: &[Var],
        parities: &[usize],
    ) -> Option<Self> {
        let equation_of = match_equations(system, known, &system.by_preference(known, parities));
        let mut found = Blocks { system, known, equation_of, blocks: Vec::new() };
        found.split(wanted)?;
        Some(found)
    }

    /// How many stored rows the blocks' equations name.
    pub(super) fn reads(&self) -> usize {
        let mut unread = self.known.to_vec();
        let terms = self.blocks.iter().flatten().flat_map(|&var| self.equation(var));
        terms.filter(|(var, _)| std::mem::take(&mut unread[*var as usize])).count()
    }

    pub(super) fn solve(&self) -> Option<Program> {
        let mut program = Program::new(self.system.vars());
        for block in &self.blocks {
            let mut matrix = vec![vec![0; block.len()]; block.len()];
            let mut sides: Vec<Vec<Term>> = vec![Vec::new(); block.len()];
            for (index, &var) in block.iter().enumerate() {
                for &(other, scale) in self.equation(var) {
                    match block.binary_search(&other) {
                        Ok(column) => matrix[index][column] = scale,
                        Err(_) => sides[index].push((other, scale)),
                    }
                }
            }
            let inverse = invert(matrix)?;
            if !worth_fusing(&sides) {
                let sums: Vec<Var> = sides.iter().map(|_| program.fresh()).collect();
                program.define_together(sums.iter().copied().zip(sides));
                sides = sums.into_iter().map(|sum| vec![(sum, 1)]).collect();
            }
            let solved =
                |scales: &Vec<u8>| combine(sides.iter().map(Vec::as_slice).zip(scales.iter().copied()));
            program.define_together(block.iter().copied().zip(inverse.iter().map(solved)));
        }
        Some(program)
    }

    fn equation(&self, var: Var) -> &'a [Term] {
        &self.system.equations()[self.equation_of[var as usize]]
    }

    /// Tarjan's algorithm, on a stack of its own. Fails if it reaches an unknown that has no equation.
    fn split(&mut self, wanted: &[Var]) -> Option<()> {
        struct Visit {
            var: Var,
            next_term: usize,
            /// The earliest place in `open` that this variable reaches.
            reaches: usize,
        }
        let mut done = self.known.to_vec();
        let mut place = vec![NONE; done.len()];
        let (mut open, mut path) = (Vec::new(), Vec::<Visit>::new());
        for &root in wanted {
            let mut entering = (!done[root as usize]).then_some(root);
            loop {
                if let Some(var) = entering.take() {
                    if self.equation_of[var as usize] == NONE {
                        return None;
                    }
                    place[var as usize] = open.len();
                    path.push(Visit { var, next_term: 0, reaches: open.len() });
                    open.push(var);
                }
                let Some(visit) = path.last_mut() else { break };
                if let Some(&(other, _)) = self.equation(visit.var).get(visit.next_term) {
                    visit.next_term += 1;
                    match place[other as usize] {
                        _ if done[other as usize] => {}
                        NONE => entering = Some(other),
                        earlier => visit.reaches = visit.reaches.min(earlier),
                    }
                    continue;
                }
                let Visit { var, reaches, .. } = path.pop()?;
                if reaches == place[var as usize] {
                    let mut block = open.split_off(reaches);
                    block.iter().for_each(|&member| done[member as usize] = true);
                    block.sort_unstable();
                    self.blocks.push(block);
                } else if let Some(parent) = path.last_mut() {
                    parent.reaches = parent.reaches.min(reaches);
                }
            }
        }
        Some(())
    }
}

/// Whether to multiply a block's inverse into its right-hand sides, rather than sum those first.
fn worth_fusing(sides: &[Vec<Term>]) -> bool {
    let size = sides.len();
    let mut sources: Vec<Var> = sides.iter().flatten().map(|&(var, _)| var).collect();
    let in_two_passes = sources.len() + size * (size + PASS_COST);
    sources.sort_unstable();
    sources.dedup();
    size * sources.len() <= in_two_passes
}

/// A maximum matching, as the equation of each unknown. An equation is left out only if those before it
/// in `order` make it redundant.
fn match_equations(system: &System, known: &[bool], order: &[usize]) -> Vec<usize> {
    let equations = system.equations();
    let mut equation_of = vec![NONE; known.len()];
    let mut var_of = vec![NONE; equations.len()];
    let mut reached_from = vec![NONE; known.len()];
    let mut seen = known.to_vec();
    let mut unmatched = known.iter().filter(|&&known| !known).count();
    let mut queue = Vec::new();
    for &start in order {
        if unmatched == 0 {
            break;
        }
        queue.clear();
        queue.push(start);
        let (mut next, mut free) = (0, NONE);
        while free == NONE && next < queue.len() {
            let equation = queue[next];
            next += 1;
            for &(var, _) in &equations[equation] {
                let var = var as usize;
                if !seen[var] {
                    reached_from[var] = equation;
                    if equation_of[var] == NONE {
                        free = var;
                        break;
                    }
                    seen[var] = true;
                    queue.push(equation_of[var]);
                }
            }
        }
        // What a failed search reached can never lead to a free unknown, so it stays marked as seen.
        if free != NONE {
            unmatched -= 1;
            queue[1..].iter().for_each(|&equation| seen[var_of[equation]] = false);
        }
        while free != NONE {
            let equation = reached_from[free];
            equation_of[free] = equation;
            free = std::mem::replace(&mut var_of[equation], free);
        }
    }
    equation_of
}
