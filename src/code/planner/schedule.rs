//! Packs a program into steps for the kernels.
//!
//! Products that share most of their sources become one step, which loads each source once. Steps are
//! ordered so that a value is used soon after it is made, and scratch rows are reused once they are dead.
//!
//! The kernels rely on two things: a step reads only inputs and scratch rows that an earlier step wrote,
//! and it writes no row that it reads. Outputs are never read, so they can bypass the cache.

use std::collections::BTreeMap;

use super::program::{Product, Program, Trimmed};
use super::system::{System, Var};
use crate::code::Plan;
use crate::code::kernel::{MAX_SUMS, Slot, Step, Sum};

const NONE: usize = usize::MAX;

pub(super) fn schedule(system: &System, program: Program, wanted: &[Var]) -> Plan {
    let Trimmed { products, results, vars } = program.trim(wanted);
    let mut roots: Vec<(Var, Var)> = wanted.iter().copied().zip(results.iter().copied()).collect();
    // Row by row, because nearby rows of one instance share inputs. The instances go side by side, so that a
    // piggyback is used as soon as it is made.
    roots.sort_by_key(|&(var, _)| (system.row_in_instance(var), system.symbol(var).row));
    let groups =
        in_order_of_use(group(system, &products, vars), roots.iter().map(|&(_, result)| result), vars);

    let mut last_use = vec![NONE; vars];
    for (index, group) in groups.iter().enumerate() {
        sources(group).for_each(|var| last_use[var as usize] = index);
    }
    let mut is_input: Vec<bool> = last_use.iter().map(|&index| index != NONE).collect();
    products.iter().for_each(|product| is_input[product.target as usize] = false);
    let inputs: Vec<Var> = (0..vars as Var).filter(|&var| is_input[var as usize]).collect();

    let (mut slot_of, mut output_of) = (vec![None; vars], vec![None; vars]);
    (0..).zip(&inputs).for_each(|(slot, &var)| slot_of[var as usize] = Some(slot));
    (inputs.len() as Slot..).zip(&results).for_each(|(slot, &var)| output_of[var as usize] = Some(slot));

    let first_scratch = inputs.len() + results.len();
    let (mut scratch_rows, mut free, mut steps) = (0, Vec::new(), Vec::new());
    for (index, group) in groups.iter().enumerate() {
        for product in group.iter().filter(|product| last_use[product.target as usize] != NONE) {
            slot_of[product.target as usize] = free.pop().or_else(|| {
                scratch_rows += 1;
                Some((first_scratch + scratch_rows - 1) as Slot)
            });
        }
        steps.push(step(group, &slot_of, &output_of));
        for var in sources(group).map(|var| var as usize) {
            if !is_input[var] && last_use[var] == index {
                free.extend(slot_of[var].take());
            }
        }
    }
    let symbols = |vars: &[Var]| vars.iter().map(|&var| system.symbol(var)).collect();
    Plan::new(symbols(&inputs), symbols(wanted), steps, scratch_rows)
}

fn sources<'a>(group: &'a [&Product]) -> impl DoubleEndedIterator<Item = Var> + 'a {
    group.iter().flat_map(|product| &product.terms).map(|&(var, _)| var)
}

/// Groups only products of equal depth, which cannot depend on each other even by way of other groups.
///
/// Where a row has lost several symbols, they are kept together and apart from others. Their sum is parity 0 less the rest of
/// the row, so one of them needs no multiplying.
fn group<'a>(system: &System, products: &'a [Product], vars: usize) -> Vec<Vec<&'a Product>> {
    let mut lost_in_row = BTreeMap::new();
    products.iter().for_each(|product| *lost_in_row.entry(system.data_row(product.target)).or_insert(0) += 1);
    let family =
        |product: &Product| system.data_row(product.target).filter(|row| lost_in_row[&Some(*row)] > 1);
    let mut depth_of = vec![0; vars];
    let mut groups: Vec<Vec<&Product>> = Vec::new();
    let mut readers: Vec<Vec<usize>> = vec![Vec::new(); vars];
    for batch in products.chunk_by(|a, b| a.batch == b.batch) {
        let terms = batch.iter().flat_map(|product| &product.terms);
        let depth = 1 + terms.map(|&(var, _)| depth_of[var as usize]).max().unwrap_or(0);
        for product in batch {
            depth_of[product.target as usize] = depth;
            let mut overlaps = BTreeMap::new();
            for &(var, _) in &product.terms {
                readers[var as usize].retain(|&index| groups[index].len() < MAX_SUMS);
                for &index in &readers[var as usize] {
                    let first = groups[index][0];
                    if depth_of[first.target as usize] == depth && family(first) == family(product) {
                        *overlaps.entry(index).or_insert(0) += 1;
                    }
                }
            }
            let best = overlaps.into_iter().max_by_key(|&(_, overlap)| overlap);
            let index = match best {
                Some((index, overlap)) if 3 * overlap > product.terms.len() && overlap > 1 => index,
                _ => {
                    groups.push(Vec::new());
                    groups.len() - 1
                }
            };
            groups[index].push(product);
            for &(var, _) in &product.terms {
                if !readers[var as usize].contains(&index) {
                    readers[var as usize].push(index);
                }
            }
        }
    }
    groups
}

/// Orders groups depth first: each root in turn, just after whatever it still needs.
fn in_order_of_use(
    mut groups: Vec<Vec<&Product>>,
    roots: impl DoubleEndedIterator<Item = Var>,
    vars: usize,
) -> Vec<Vec<&Product>> {
    let mut group_of = vec![NONE; vars];
    for (index, group) in groups.iter().enumerate() {
        group.iter().for_each(|product| group_of[product.target as usize] = index);
    }
    let mut entered = vec![false; groups.len()];
    let mut pending: Vec<(usize, bool)> = roots.rev().map(|var| (group_of[var as usize], false)).collect();
    let mut ordered = Vec::new();
    while let Some((index, ready)) = pending.pop() {
        if ready {
            ordered.push(std::mem::take(&mut groups[index]));
        } else if !std::mem::replace(&mut entered[index], true) {
            pending.push((index, true));
            let needed = sources(&groups[index]).rev().map(|var| group_of[var as usize]);
            pending.extend(needed.filter(|&index| index != NONE).map(|index| (index, false)));
        }
    }
    ordered
}

fn step(group: &[&Product], slot_of: &[Option<Slot>], output_of: &[Option<Slot>]) -> Step {
    let mut columns: BTreeMap<Slot, [u8; MAX_SUMS]> = BTreeMap::new();
    let mut sums = Vec::new();
    for (index, product) in group.iter().enumerate() {
        for &(var, coefficient) in &product.terms {
            let slot = slot_of[var as usize].expect("a source is an input or was made by an earlier step");
            columns.entry(slot).or_default()[index] = coefficient;
        }
        let target = product.target as usize;
        sums.push(Sum { own: Vec::new(), scratch: slot_of[target], output: output_of[target] });
    }
    let multiplied = |scales: &mut dyn Iterator<Item = u8>| scales.filter(|scale| *scale > 1).count();
    // The kernels do least for a first sum that only adds.
    let first =
        (0..sums.len()).min_by_key(|&index| multiplied(&mut columns.values().map(|column| column[index])));
    let first = first.expect("a group is not empty");
    sums.swap(0, first);
    columns.values_mut().for_each(|column| column.swap(0, first));
    let total = |column: &[u8; MAX_SUMS]| column.iter().fold(0, |total, scale| total ^ scale);
    let first_takes_rest = multiplied(&mut columns.values().map(total))
        < multiplied(&mut columns.values().map(|column| column[0]));
    if first_takes_rest {
        columns.values_mut().for_each(|column| column[0] = total(column));
    }
    let mut shared = Vec::new();
    for (slot, column) in columns {
        let mut users = (0..MAX_SUMS).filter(|&index| column[index] != 0);
        match (users.next(), users.next()) {
            (Some(only), None) => sums[only].own.push((slot, column[only])),
            _ => shared.push((slot, column)),
        }
    }
    Step { shared, sums, first_takes_rest }
}
