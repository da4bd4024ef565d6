//! What rebuilding a terabyte costs where the disks are buckets, counted from a code's repair plans.

use serde::Serialize;

use crate::cli::args::Prices;
use crate::code::{Code, Plan};
use crate::store::requests_for;

const TERABYTE: f64 = 1e12;

/// For each terabyte that is rebuilt.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Bill {
    pub read_bytes: f64,
    /// To the helpers. Storing each shard takes one more.
    pub requests: f64,
    pub transfer_cost: f64,
    pub request_cost: f64,
}

impl Bill {
    /// `plan` rebuilds a shard from the others. Each shard is lost equally often.
    pub fn of(
        code: &Code,
        row_bytes: u64,
        prices: Prices,
        plan: impl Fn(usize, &[usize]) -> Option<std::sync::Arc<Plan>>,
    ) -> Bill {
        let all = 0..code.spec().shards();
        let plans = Vec::from_iter(
            all.clone()
                .filter_map(|lost| plan(lost, &Vec::from_iter(all.clone().filter(|shard| *shard != lost)))),
        );
        let rounds = TERABYTE / (plans.len() * code.rows() * row_bytes as usize) as f64;
        let total = |count: &dyn Fn(&Plan) -> usize| {
            (plans.iter().map(|plan| count(plan)).sum::<usize>() as f64 * rounds).round()
        };
        let read_bytes = total(&|plan| plan.inputs().len() * row_bytes as usize);
        let requests = total(&|plan| requests_for(plan, row_bytes as usize));
        Bill {
            read_bytes,
            requests,
            transfer_cost: read_bytes / TERABYTE * prices.price_per_tb,
            request_cost: requests / 1e6 * prices.price_per_million,
        }
    }
}

pub(super) fn render<'a>(bills: impl Iterator<Item = (&'a str, Bill)>, prices: Prices) -> Vec<String> {
    let row = |name: &str, [read, requests, transfer, calls]: [String; 4]| {
        format!("{name:30}  {read:>8}  {requests:>10}  {transfer:>9}  {calls:>12}")
    };
    let mut lines = vec![
        String::new(),
        row(
            "TO REBUILD 1 TB FROM BUCKETS",
            ["READS", "REQUESTS", "FOR READS", "FOR REQUESTS"].map(String::from),
        ),
    ];
    lines.extend(bills.map(|(name, Bill { read_bytes, requests, transfer_cost, request_cost })| {
        row(
            name,
            [
                format!("{:.2} TB", read_bytes / TERABYTE),
                format!("{requests:.0}"),
                format!("${transfer_cost:.2}"),
                format!("${request_cost:.2}"),
            ],
        )
    }));
    lines.push(format!(
        "That is with --price-per-tb {} and --price-per-million {}.",
        prices.price_per_tb, prices.price_per_million
    ));
    lines
}
