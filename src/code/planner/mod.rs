//! Compiles "these rows from those rows" into a [`Plan`], for any base code under any construction.
//!
//! 1. `system` writes the code as sparse equations.
//! 2. `blocks` picks an equation for each unknown, and splits them into small blocks to invert in turn.
//! 3. `eliminate` takes over in the rare case that this fails, and has the last word on what is solvable.
//! 4. Either one yields a `program` of dot products, which `schedule` packs into the kernels' steps.
//!
//! Everything here is a pure function, and the same request always gives the same plan.

mod blocks;
mod eliminate;
mod program;
mod schedule;
mod system;

use blocks::Blocks;
use program::Program;
pub(super) use system::{System, Var};

use super::{CodeError, Plan};

/// A plan for the sorted symbols `wanted`, where `known` has none to spare.
pub(super) fn plan(system: &System, known: &[bool], wanted: &[Var]) -> Result<Plan, CodeError> {
    let parities: Vec<usize> = (0..system.parities()).collect();
    let program = Blocks::find(system, known, wanted, &parities).and_then(|blocks| blocks.solve());
    finish(system, known, wanted, program)
}

/// A plan for the sorted symbols `wanted` that leaves as much of `known` unread as it can find a way to.
pub(super) fn plan_fewest_reads(system: &System, known: &[bool], wanted: &[Var]) -> Result<Plan, CodeError> {
    let mut choices: Vec<Blocks> = preferences(system.parities())
        .iter()
        .filter_map(|parities| Blocks::find(system, known, wanted, parities))
        .collect();
    choices.sort_by_cached_key(Blocks::reads);
    finish(system, known, wanted, choices.iter().find_map(Blocks::solve))
}

/// Orders in which to call on the parities, such that every set of them comes first in some order.
/// Parity 0 leads where it can, because it is a plain XOR within one row.
fn preferences(parities: usize) -> Vec<Vec<usize>> {
    const ORDERS: [[usize; 4]; 6] =
        [[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2], [1, 2, 3, 0], [2, 3, 0, 1], [3, 1, 0, 2]];
    let mut orders = Vec::new();
    for order in ORDERS {
        let order: Vec<usize> = order.into_iter().filter(|&parity| parity < parities).collect();
        if !orders.contains(&order) {
            orders.push(order);
        }
    }
    orders
}

fn finish(
    system: &System,
    known: &[bool],
    wanted: &[Var],
    program: Option<Program>,
) -> Result<Plan, CodeError> {
    let program = program.or_else(|| eliminate::solve(system, known, wanted));
    Ok(schedule::schedule(system, program.ok_or(CodeError::Unrecoverable)?, wanted))
}
