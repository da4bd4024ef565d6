//! `pbfs plan`: what each code would cost at one geometry.
//!
//! The figures for pbfs's own codes are counted from their repair plans. Those for other codes are formulas,
//! and are kept apart and marked so. So are the times, which come from a model.

mod buckets;
mod hard_disks;

use serde::Serialize;
use serde_json::json;

use self::buckets::Bill;
use self::hard_disks::{ASSUMPTIONS, HardDisks, Rebuild};
use super::advice::command_line;
use super::args::Prices;
use super::config::Config;
use super::{Verdict, args, print, print_json, print_json_failure, units};
use crate::code::{Base, Code, CodeSpec, Outer};
use crate::control::{Failure, Outcome};
use crate::{maintenance, pool};

/// No accepted geometry has more shards than this.
const MOST_SHARDS: usize = 32;
/// With shorter rows, a hard disk spends on seeking much of the time that it saves on reading.
const SHORT_ROW_BYTES: u64 = 1 << 20;
const DEFAULT_DISK_BYTES: u64 = 8 << 40;

#[derive(Serialize)]
struct Plan {
    data: usize,
    parity: usize,
    /// The share of the raw space that holds files, which is the same for every code.
    usable: f64,
    /// The default comes first.
    codes: Vec<Counted>,
    formulas: Vec<Formula>,
    hard_disks: Option<HardDisks>,
    prices: Prices,
    /// For reading k whole shards.
    conventional_buckets: Bill,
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
    rebuild: Option<Rebuild>,
    buckets: Bill,
}

#[derive(Serialize)]
struct Formula {
    name: &'static str,
    formula: &'static str,
    data_reads: f64,
    parity_reads: f64,
    disk_reads: f64,
}

pub(super) fn run(config: &Config, args: &args::Plan) -> Outcome<Verdict> {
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
    let hard_disks = (args.disks.is_some() || args.disk_size.is_some()).then(|| HardDisks {
        disks: args.disks.map_or(data + parity, usize::from),
        disk_bytes: args.disk_size.unwrap_or(DEFAULT_DISK_BYTES),
    });
    let plan = plan(data, parity, hard_disks, args.prices, config).inspect_err(|failure| {
        if args.json {
            print_json_failure(json!({"data": data, "parity": parity, "codes": []}), failure);
        }
    })?;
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

fn plan(
    data: usize,
    parity: usize,
    hard_disks: Option<HardDisks>,
    prices: Prices,
    config: &Config,
) -> Outcome<Plan> {
    if hard_disks.is_some_and(|given| given.disks < data + parity) {
        return Err(Failure::usage(format!(
            "{data}+{parity} needs at least {} disks. Raise --disks, or lower --data or --parity",
            data + parity
        )));
    }
    let codes =
        candidates(data, parity).map(|code| count(&code, hard_disks, prices)).collect::<Outcome<Vec<_>>>()?;
    let (best, default) = (
        recommend(&codes),
        Code::new(CodeSpec::new(data, parity)).map_err(|error| Failure::usage(error.to_string()))?,
    );
    let geometry = format!("--data {data} --parity {parity}");
    let operands = [&[geometry][..], &best.flags, &["DIR...".into()]].concat().join(" ");
    Ok(Plan {
        data,
        parity,
        usable: data as f64 / (data + parity) as f64,
        formulas: formulas(data, parity),
        hard_disks,
        prices,
        conventional_buckets: Bill::of(&default, codes[0].row_bytes, prices, |lost, others| {
            default.decode(&[lost], others).ok()
        }),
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

fn count(code: &Code, hard_disks: Option<HardDisks>, prices: Prices) -> Outcome<Counted> {
    let (spec, costs) = (code.spec(), code.costs());
    let base = if spec.base == Base::Zigzag { "zigzag" } else { "long" };
    let mut flags = if spec.base == Base::Zigzag { vec!["--code".into(), base.into()] } else { Vec::new() };
    if spec.outer == Outer::Coupled {
        flags.extend(["--outer".into(), "coupled".into()]);
    } else if spec.instances != CodeSpec::new(spec.data, spec.parity).instances {
        flags.extend(["--instances".into(), spec.instances.to_string()]);
    }
    let shards = |rows: f64| rows / costs.rows as f64;
    let row_bytes = |segment_bytes: u64| segment_bytes / (spec.data * costs.rows) as u64;
    let rebuild = hard_disks.map(|given| -> Outcome<Rebuild> {
        Ok(given.rebuild(code, row_bytes(pool::check_geometry(spec, given.disks, given.disk_bytes, None)?)))
    });
    let longest_row_bytes = row_bytes(maintenance::largest_segment_bytes(spec)?);
    Ok(Counted {
        name: match spec.outer {
            _ if spec.parity == 1 => "XOR parity".into(),
            Outer::Coupled => format!("{base}, coupled"),
            Outer::Piggyback => format!("{base}, piggyback, {} instances", spec.instances),
        },
        flags,
        rows: costs.rows,
        row_bytes: longest_row_bytes,
        buckets: Bill::of(code, longest_row_bytes, prices, |lost, others| code.repair(&[lost], others).ok()),
        rebuild: rebuild.transpose()?,
        reads: Reads {
            data_reads: shards(costs.data_rows),
            parity_reads: shards(costs.parity_rows),
            disk_reads: shards(costs.disk_rows),
            helper_min: shards(costs.min_helper_rows),
            helper_max: shards(costs.max_helper_rows),
        },
    })
}

/// Of the codes with at most twice the default's rows, the one that rebuilds soonest and then spares the helpers
/// most, or without hard disks the one that reads least. The earlier wins a tie.
fn recommend(codes: &[Counted]) -> &Counted {
    let default = &codes[0];
    let cost = |code: &&Counted| {
        let costs = code.rebuild.map_or([code.reads.disk_reads, 0.0], |it| [it.seconds, it.helper_seconds]);
        costs.map(|cost| (cost * 1e6).round() as u128)
    };
    codes.iter().filter(|code| code.rows <= 2 * default.rows).min_by_key(cost).unwrap_or(default)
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
    let Plan {
        data,
        parity,
        usable,
        codes,
        formulas,
        hard_disks,
        prices,
        conventional_buckets,
        recommended,
        command,
    } = plan;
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
    let bills =
        codes.iter().map(|code| (&*code.name, code.buckets)).chain([("conventional", *conventional_buckets)]);
    lines.extend(buckets::render(bills, *prices));
    lines.extend(hard_disks.iter().flat_map(|given| render_rebuilds(plan, given)));
    lines.push("\nThe first code is the default. Small disks get shorter rows than these.".into());
    let best = recommend(codes);
    if *parity == 1 {
        lines.push("With one parity no code saves any reads. The saving starts at --parity 2.".into());
    } else if best.row_bytes < SHORT_ROW_BYTES {
        lines.push("Rows this short save bytes on SSDs and networks, but little time on hard disks.".into());
    }
    if *parity > 1 {
        let most = 2 * parity;
        lines.push(format!(
            "K <= 2R keeps rows long, which suits hard disks: here that is --data {most} or less."
        ));
    }
    let merit = if hard_disks.is_some() {
        "none rebuilds sooner"
    } else {
        lines.push("For the time of a rebuild on hard disks, add --disks N and --disk-size SIZE.".into());
        "none reads less"
    };
    lines.push(format!(
        "Recommended: {recommended}. Of the codes with at most twice the default's rows, {merit}."
    ));
    lines.push(format!("Next: {command}"));
    lines.join("\n")
}

fn render_rebuilds(plan: &Plan, given: &HardDisks) -> Vec<String> {
    let row = |name: &str, [time, minimal, sequential, helper]: [String; 4]| {
        format!("{name:30}  {time:>9}  {minimal:>9}  {sequential:>10}  {helper:>11}")
    };
    let time = |seconds: f64| match seconds {
        3600.0.. => format!("{:.1} h", seconds / 3600.0),
        60.0.. => format!("{:.1} min", seconds / 60.0),
        _ => format!("{seconds:.1} s"),
    };
    let headings = ["REBUILD", "MINIMAL", "SEQUENTIAL", "HELPER BUSY"].map(String::from);
    let mut lines = vec![String::new(), row("BY A MODEL OF HARD DISKS", headings)];
    lines.extend(plan.codes.iter().filter_map(|code| {
        let Rebuild { seconds, minimal_seconds, sequential_seconds, helper_seconds } = code.rebuild?;
        Some(row(&code.name, [seconds, minimal_seconds, sequential_seconds, helper_seconds].map(time)))
    }));
    let (disks, size) = (given.disks, units::size(given.disk_bytes));
    lines.push(format!("\nThe model loses one of {disks} full disks of {size}, at {ASSUMPTIONS}."));
    lines.push("REBUILD takes the faster of minimal and sequential reads for each segment.".into());
    lines.push(match given.spreads(plan.data + plan.parity) {
        true => format!("The {} survivors share the reads and the writes, if they have the room.", disks - 1),
        false => {
            "No code is faster than the one new disk can write. More disks would share the writes.".into()
        }
    });
    lines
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
        let plan = plan(5, 1, None, Prices::default(), &Config::default()).unwrap();
        assert_eq!((plan.codes.len(), &*plan.command), (1, "pbfs create --data 5 --parity 1 DIR..."));
    }

    #[test]
    fn time_outweighs_bytes_and_the_helpers_break_a_tie() {
        let mut codes = plan(4, 2, None, Prices::default(), &Config::default()).unwrap().codes;
        codes.truncate(2);
        assert_eq!(recommend(&codes).name, "long, coupled");
        for (times, best) in
            [([(8.0, 8.0), (9.0, 1.0)], 0), ([(9.0, 8.0), (9.0, 7.0)], 1), ([(9.0, 8.0); 2], 0)]
        {
            for (code, (seconds, helper_seconds)) in codes.iter_mut().zip(times) {
                code.rebuild =
                    Some(Rebuild { seconds, minimal_seconds: 0.0, sequential_seconds: 0.0, helper_seconds });
            }
            assert_eq!(recommend(&codes).name, codes[best].name);
        }
    }
}
