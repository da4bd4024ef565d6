//! `pbfs plan`: what each code would cost at one geometry.
//!
//! The figures for pbfs's own codes are counted from their repair plans. Those for other codes are formulas,
//! and are kept apart and marked so.

use std::path::Path;

use serde::Serialize;
use serde_json::json;

use super::advice::command_line;
use super::{Verdict, args, print, print_json, print_json_failure, units};
use crate::code::{Base, Code, CodeSpec, Outer};
use crate::control::{Failure, Outcome};
use crate::maintenance;

/// No accepted geometry has more shards than this.
const MOST_SHARDS: usize = 32;
/// With shorter rows, a hard disk spends on seeking much of the time that it saves on reading.
const SHORT_ROW_BYTES: u64 = 1 << 20;

#[derive(Serialize)]
struct Plan {
    data: usize,
    parity: usize,
    /// The share of the raw space that holds files, which is the same for every code.
    usable: f64,
    /// The default comes first.
    codes: Vec<Counted>,
    formulas: Vec<Formula>,
    recommended: String,
    command: String,
}

/// Shards read for each shard rebuilt.
#[derive(Clone, Copy, Serialize)]
struct Reads {
    data_reads: f64,
    parity_reads: f64,
    disk_reads: f64,
    /// The least and the most that one helper gives, as a share of the lost disk.
    helper_min: f64,
    helper_max: f64,
}

#[derive(Serialize)]
struct Counted {
    name: String,
    /// What `create` and `reshape` need for it, besides the geometry.
    flags: Vec<String>,
    rows: usize,
    row_bytes: u64,
    #[serde(flatten)]
    reads: Reads,
}

#[derive(Serialize)]
struct Formula {
    name: &'static str,
    formula: &'static str,
    data_reads: f64,
    parity_reads: f64,
    disk_reads: f64,
}

pub(super) fn run(config: Option<&Path>, args: &args::Plan) -> Outcome<Verdict> {
    let (data, parity) = (usize::from(args.data), usize::from(args.parity));
    if let Err(error) = Code::new(CodeSpec::new(data, parity)) {
        let nearest = nearest_accepted(data, parity);
        let names: Vec<_> = nearest.iter().map(|(data, parity)| format!("{data}+{parity}")).collect();
        let failure = Failure::usage(format!("{error}. The nearest accepted are {}", names.join(", ")));
        if args.json {
            let nearest: Vec<_> = nearest.iter().map(|(k, r)| json!({"data": k, "parity": r})).collect();
            print_json_failure(
                json!({"data": data, "parity": parity, "codes": [], "nearest": nearest}),
                &failure,
            );
        }
        return Err(failure);
    }
    let plan = plan(data, parity, config)?;
    if args.json { print_json(&plan) } else { print(&render(&plan)) }?;
    Ok(Verdict::Good)
}

/// Of two that are equally near, the one with more parity comes first.
fn nearest_accepted(data: usize, parity: usize) -> Vec<(usize, usize)> {
    let all = (1..MOST_SHARDS).flat_map(|k| (1..MOST_SHARDS - k).map(move |r| (k, r)));
    let mut accepted: Vec<_> = all.filter(|&(k, r)| Code::new(CodeSpec::new(k, r)).is_ok()).collect();
    accepted.sort_by_key(|&(k, r)| (k.abs_diff(data) + r.abs_diff(parity), std::cmp::Reverse(r)));
    accepted.truncate(3);
    accepted
}

fn plan(data: usize, parity: usize, config: Option<&Path>) -> Outcome<Plan> {
    let codes = candidates(data, parity).map(|code| count(&code)).collect::<Outcome<Vec<_>>>()?;
    let best = recommend(&codes);
    let geometry = format!("--data {data} --parity {parity}");
    let operands = [&[geometry][..], &best.flags, &["DIR...".into()]].concat().join(" ");
    Ok(Plan {
        data,
        parity,
        usable: data as f64 / (data + parity) as f64,
        formulas: formulas(data, parity),
        recommended: best.name.clone(),
        command: command_line("pbfs create", config, &operands),
        codes,
    })
}

/// The accepted codes of a geometry, the default first. The minor diagonal costs what the main one does.
fn candidates(data: usize, parity: usize) -> impl Iterator<Item = Code> {
    let default = CodeSpec::new(data, parity);
    let others = [Base::Long, Base::Zigzag].into_iter().flat_map(move |base| {
        let piggybacked = (2..=parity).map(move |instances| CodeSpec { base, instances, ..default });
        piggybacked.chain([CodeSpec { base, outer: Outer::Coupled, instances: parity, ..default }])
    });
    // With one parity, every code is the same XOR.
    let others = others.filter(move |spec| parity > 1 && *spec != default);
    std::iter::once(default).chain(others).filter_map(|spec| Code::new(spec).ok())
}

fn count(code: &Code) -> Outcome<Counted> {
    let (spec, costs) = (code.spec(), code.costs());
    let base = if spec.base == Base::Zigzag { "zigzag" } else { "long" };
    let mut flags = if spec.base == Base::Zigzag { vec!["--code".into(), base.into()] } else { Vec::new() };
    if spec.outer == Outer::Coupled {
        flags.extend(["--outer".into(), "coupled".into()]);
    } else if spec.instances != CodeSpec::new(spec.data, spec.parity).instances {
        flags.extend(["--instances".into(), spec.instances.to_string()]);
    }
    let shards = |rows: f64| rows / costs.rows as f64;
    Ok(Counted {
        name: match spec.outer {
            _ if spec.parity == 1 => "XOR parity".into(),
            Outer::Coupled => format!("{base}, coupled"),
            Outer::Piggyback => format!("{base}, piggyback, {} instances", spec.instances),
        },
        flags,
        rows: costs.rows,
        row_bytes: maintenance::largest_segment_bytes(spec)? / (spec.data * costs.rows) as u64,
        reads: Reads {
            data_reads: shards(costs.data_rows),
            parity_reads: shards(costs.parity_rows),
            disk_reads: shards(costs.disk_rows),
            helper_min: shards(costs.min_helper_rows),
            helper_max: shards(costs.max_helper_rows),
        },
    })
}

/// The code that reads least, of those with at most twice the default's rows. The earlier wins a tie.
fn recommend(codes: &[Counted]) -> &Counted {
    let default = &codes[0];
    let reads = |code: &&Counted| (code.reads.disk_reads * 1e6).round() as u64;
    codes.iter().filter(|code| code.rows <= 2 * default.rows).min_by_key(reads).unwrap_or(default)
}

fn formulas(data: usize, parity: usize) -> Vec<Formula> {
    let (k, r) = (data as f64, parity as f64);
    let (n, bound) = (k + r, (k + r - 1.0) / r);
    let formula = |name, formula, data_reads: f64, parity_reads: f64| Formula {
        name,
        formula,
        data_reads,
        parity_reads,
        disk_reads: (k * data_reads + r * parity_reads) / n,
    };
    let mut formulas =
        vec![formula("conventional", "k", k, k), formula("lower bound", "(n-1)/r", bound, bound)];
    if parity > 1 {
        let parity_reads = (2.0 * k + (r - 1.0) * (n - 1.0)) / (2.0 * r);
        formulas.push(formula("Rashmi piggyback", "parity: (2k+(r-1)(n-1))/2r", bound, parity_reads));
    }
    if parity == 2 {
        formulas.push(formula("Hadamard", "reads n-1 to send (n-1)/2", n - 1.0, n - 1.0));
    }
    formulas
}

fn render(plan: &Plan) -> String {
    let Plan { data, parity, usable, codes, formulas, recommended, command } = plan;
    let usable = format!("{:.0}%", usable * 100.0);
    let row = |name: &str, usable: &str, [rows, length]: [&str; 2], reads: [String; 3], last: &str| {
        let [data, parity, disk] = reads;
        format!("{name:30}  {usable:>6}  {rows:>4}  {length:>10}  {data:>5}  {parity:>6}  {disk:>5}  {last}")
    };
    let headings = || ["DATA", "PARITY", "DISK"].map(String::from);
    let figures = |reads: [f64; 3]| reads.map(|reads| format!("{reads:.2}"));
    let mut lines = vec![
        format!("{data}+{parity} needs {} disks, and survives the loss of any {parity}.", data + parity),
        "DATA, PARITY and DISK are how many shards or disks are read to rebuild one.\n".into(),
        row("COUNTED FROM REPAIR PLANS", "USABLE", ["ROWS", "ROW LENGTH"], headings(), "EACH HELPER GIVES"),
    ];
    lines.extend(codes.iter().map(|Counted { name, rows, row_bytes, reads, .. }| {
        let [least, most] =
            [reads.helper_min, reads.helper_max].map(|share| format!("{:.1}%", share * 100.0));
        let load = if least == most { most } else { format!("{least} to {most}") };
        let reads = figures([reads.data_reads, reads.parity_reads, reads.disk_reads]);
        row(name, &usable, [&rows.to_string(), &units::size(*row_bytes)], reads, &load)
    }));
    lines.push(String::new());
    lines.push(row("BY FORMULA, FOR COMPARISON", "USABLE", ["", ""], headings(), "FORMULA"));
    lines.extend(formulas.iter().map(|it| {
        row(it.name, &usable, ["", ""], figures([it.data_reads, it.parity_reads, it.disk_reads]), it.formula)
    }));
    lines.push("\nThe first code is the default. Small disks get shorter rows than these.".into());
    let best = recommend(codes);
    if *parity == 1 {
        lines.push("With one parity no code saves any reads. The saving starts at --parity 2.".into());
    } else if best.row_bytes < SHORT_ROW_BYTES {
        lines.push("Rows this short save bytes on SSDs and networks, but little time on hard disks.".into());
    }
    lines.push(format!(
        "Recommended: {recommended}. Of the codes with at most twice the default's rows, none reads less."
    ));
    lines.push(format!("Next: {command}"));
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refused_geometry_gets_its_nearest_neighbours() {
        assert_eq!(nearest_accepted(20, 2)[0], (18, 2));
        assert_eq!(nearest_accepted(6, 5)[0], (6, 4));
        assert_eq!(nearest_accepted(0, 0)[0], (2, 1));
    }

    #[test]
    fn default_is_recommended_where_nothing_reads_less() {
        let plan = plan(5, 1, None).unwrap();
        assert_eq!((plan.codes.len(), &*plan.command), (1, "pbfs create --data 5 --parity 1 DIR..."));
    }
}
