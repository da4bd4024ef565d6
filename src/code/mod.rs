//! The erasure codec: minimum-storage regenerating codes that read little to repair any one shard.
//!
//! A segment is k data shards and r parity shards, numbered in that order, and survives the loss of any
//! r. Each shard is [`Code::rows`] rows of equal length. A [`Code`] does no I/O. It answers each request
//! with a [`Plan`], which lists the rows to fetch and then computes the rows that were asked for.
//!
//! ```
//! use pbfs::code::{Code, CodeSpec};
//!
//! let code = Code::new(CodeSpec::new(4, 2))?;
//! let plan = code.repair(&[1], &[0, 2, 3, 4, 5])?;
//! // Half of each of five shards, where a conventional code reads four whole ones.
//! assert_eq!((code.rows(), plan.inputs().len()), (8, 20));
//! # Ok::<(), pbfs::code::CodeError>(())
//! ```
//!
//! Every byte position in a row is a codeword of its own, so a plan may be run on any range of its rows.
//! A plan trusts its inputs: finding damage is the caller's job.
//!
//! Inside, `base` and `outer` state the equations, `planner` solves them, and `plan` runs the solution on
//! a `kernel`. `docs/codes.md` explains the mathematics.

mod base;
mod cache;
mod costs;
mod design;
mod field;
mod kernel;
mod outer;
mod placement;
mod plan;
mod planner;
mod spec;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::{Arc, OnceLock};

use base::BaseCode;
use cache::{PlanCache, ShardSet, Task};
use outer::{Carriers, Construction, Piece};
use placement::Rotation;
pub use plan::Plan;
use planner::{System, Var};
pub use spec::{Base, CodeSpec, Diagonal, Outer};

/// One row of one shard. Symbols sort by shard, then by row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Symbol {
    /// Below k for data, and from k up for parity.
    pub shard: usize,
    /// Below [`Code::rows`].
    pub row: usize,
}

/// Why a code or a plan was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// The spec is not an accepted code. The text says what is accepted.
    #[error("unsupported code {0}")]
    Unsupported(String),
    /// The carrier table breaks the rule that the text names.
    #[error("invalid carrier table: {0}")]
    BadCarriers(String),
    /// The request names a shard or a row, given in the text, that the code does not have.
    #[error("the code has no {0}")]
    OutOfRange(String),
    /// What is left does not determine what was asked for.
    #[error("too much of the segment is lost to recover it")]
    Unrecoverable,
}

/// An erasure code, with a bounded cache of its plans. Make it once and share it between threads.
pub struct Code {
    spec: CodeSpec,
    base: BaseCode,
    outer: Construction,
    system: OnceLock<System>,
    encode: OnceLock<Arc<Plan>>,
    rotation: OnceLock<Rotation>,
    cache: PlanCache,
}

impl Code {
    /// The code that `spec` names, if it is accepted.
    pub fn new(spec: CodeSpec) -> Result<Code, CodeError> {
        spec.check()?;
        debug_assert!(spec.instances * base::BaseCode::new(&spec).rows() <= spec::MAX_ROWS);
        Ok(Code::assemble(spec, Construction::new(&spec)))
    }

    /// A piggybacked code with a carrier table in place of `spec.carriers`.
    ///
    /// `table[j][t]` is the parity, counted from 0, that carries parity j of instance t, for every
    /// instance but the last. A parity's carriers must differ from it and from each other. Parity repair
    /// is cheapest when all parities carry equally many. [`Code::spec`] does not record the table.
    pub fn with_carriers(spec: CodeSpec, table: &[Vec<usize>]) -> Result<Code, CodeError> {
        spec.check()?;
        Ok(Code::assemble(spec, Construction::Piggyback(Carriers::checked(&spec, table)?)))
    }

    fn assemble(spec: CodeSpec, outer: Construction) -> Code {
        Code {
            spec,
            base: BaseCode::new(&spec),
            outer,
            system: OnceLock::new(),
            encode: OnceLock::new(),
            rotation: OnceLock::new(),
            cache: PlanCache::new(),
        }
    }

    /// The spec that this code was made from.
    pub fn spec(&self) -> CodeSpec {
        self.spec
    }

    /// The number of rows in a shard, α.
    pub fn rows(&self) -> usize {
        self.spec.instances * self.base.rows()
    }

    /// Computes every parity row from every data row.
    pub fn encode(&self) -> Arc<Plan> {
        let make = || {
            let data = (1 << self.spec.data) - 1;
            let plan = self.plan_shards(!data, |symbol| contains(data, symbol.shard));
            Arc::new(plan.expect("data determines parity"))
        };
        self.encode.get_or_init(make).clone()
    }

    /// Computes the whole shards `lost` from the shards `available`, reading as little as possible.
    ///
    /// The saving needs one lost shard and all of its helpers. Without those, or where k whole shards
    /// are no more to read, this is [`Code::decode`].
    pub fn repair(&self, lost: &[usize], available: &[usize]) -> Result<Arc<Plan>, CodeError> {
        let (lost_set, available_set) = (self.shard_set(lost)?, self.shard_set(available)?);
        if lost_set.count_ones() == 1 {
            let lost = lost[0];
            let rows = self.repair_rows(lost);
            let all_there = (0..rows.len()).all(|shard| rows[shard] == 0 || contains(available_set, shard));
            if all_there && rows.iter().sum::<usize>() < self.spec.data * self.rows() {
                let make = |_: &Task| self.plan_shards(lost_set, self.repair_reads(lost));
                return self.cache.get_or_make(Task::Repair { lost }, make);
            }
        }
        self.decode(lost, available)
    }

    /// Computes the whole shards `lost`, data or parity, from the first k shards of `available`.
    ///
    /// Rotate `available` to spread the load. Entries that repeat, or are also in `lost`, are skipped.
    pub fn decode(&self, lost: &[usize], available: &[usize]) -> Result<Arc<Plan>, CodeError> {
        let lost = self.shard_set(lost)?;
        self.shard_set(available)?;
        let mut from: ShardSet = 0;
        for &shard in available.iter().filter(|&&shard| !contains(lost, shard)) {
            if (from.count_ones() as usize) < self.spec.data {
                from |= 1 << shard;
            }
        }
        if (from.count_ones() as usize) < self.spec.data {
            return Err(CodeError::Unrecoverable);
        }
        let make = |_: &Task| self.plan_shards(lost, |symbol| contains(from, symbol.shard));
        self.cache.get_or_make(Task::Decode { lost, from }, make)
    }

    /// Computes just the rows `wanted`, data or parity, from few other rows.
    ///
    /// No input is in a `lost` shard or among the `damaged` rows. This succeeds whenever the remaining
    /// rows determine the wanted ones, however many shards the damage touches. A wanted row that is
    /// neither lost nor damaged is read and copied.
    pub fn recover(
        &self,
        wanted: &[Symbol],
        lost: &[usize],
        damaged: &[Symbol],
    ) -> Result<Arc<Plan>, CodeError> {
        let task = Task::Recover {
            wanted: self.vars(wanted)?,
            lost: self.shard_set(lost)?,
            damaged: self.vars(damaged)?,
        };
        self.cache.get_or_make(task, |task| {
            let Task::Recover { wanted, lost, damaged } = task else { unreachable!("built just above") };
            let system = self.system();
            let mut known = system.known(|symbol| !contains(*lost, symbol.shard));
            damaged.iter().for_each(|&var| known[var as usize] = false);
            // Any k shards are independent, so fewer than k say nothing about another one.
            let beyond_reach = |&var: &Var| contains(*lost, system.symbol(var).shard);
            if lost.count_ones() as usize > self.spec.parity && wanted.iter().any(beyond_reach) {
                return Err(CodeError::Unrecoverable);
            }
            planner::plan_fewest_reads(system, &known, wanted)
        })
    }

    /// For segment number `sequence` on n disks, the position of the disk that gets each shard.
    pub(crate) fn placement(&self, sequence: u64) -> Vec<usize> {
        self.rotation().placement(sequence)
    }

    fn rotation(&self) -> &Rotation {
        self.rotation.get_or_init(|| {
            let (k, n) = (self.spec.data, self.spec.shards());
            let among_parities: Vec<_> = (k..n).map(|lost| self.repair_rows(lost).split_off(k)).collect();
            Rotation::new(n, &among_parities)
        })
    }

    fn system(&self) -> &System {
        self.system.get_or_init(|| System::new(&self.spec, &self.base, &self.outer))
    }

    fn plan_shards(&self, wanted: ShardSet, readable: impl Fn(Symbol) -> bool) -> Result<Plan, CodeError> {
        let system = self.system();
        let wanted: Vec<Var> =
            system.stored().filter(|&var| contains(wanted, system.symbol(var).shard)).collect();
        planner::plan(system, &system.known(readable), &wanted)
    }

    /// Says which rows a minimal repair of shard `lost` reads.
    fn repair_reads(&self, lost: usize) -> impl Fn(Symbol) -> bool {
        let (k, base_rows) = (self.spec.data, self.base.rows());
        let for_parity = lost.checked_sub(k).map(|parity| self.outer.repair_reads(parity));
        move |Symbol { shard, row }| {
            let instance = row / base_rows;
            match (&for_parity, shard.checked_sub(k)) {
                (None, _) => shard != lost && self.base.repair_reads(lost, row % base_rows),
                (Some(reads), None) => instance == reads.data_instance,
                (Some(reads), Some(parity)) => reads.pieces.contains(&Piece { parity, instance }),
            }
        }
    }

    /// How many rows each shard gives to a minimal repair of shard `lost`.
    fn repair_rows(&self, lost: usize) -> Vec<usize> {
        let CodeSpec { data, parity, .. } = self.spec;
        let mut rows = vec![0; data + parity];
        if lost < data {
            rows.fill(self.rows() / parity);
            rows[lost] = 0;
        } else {
            rows[..data].fill(self.base.rows());
            for piece in self.outer.repair_reads(lost - data).pieces {
                rows[data + piece.parity] += self.base.rows();
            }
        }
        rows
    }

    fn shard_set(&self, shards: &[usize]) -> Result<ShardSet, CodeError> {
        shards.iter().try_fold(0, |set, &shard| {
            if shard >= self.spec.shards() {
                return Err(CodeError::OutOfRange(format!("shard {shard}")));
            }
            Ok(set | 1 << shard)
        })
    }

    /// The planner's numbers for some symbols, sorted and without repeats.
    fn vars(&self, symbols: &[Symbol]) -> Result<Vec<Var>, CodeError> {
        let (system, rows) = (self.system(), self.rows());
        let mut vars = Vec::with_capacity(symbols.len());
        for &symbol @ Symbol { shard, row } in symbols {
            if shard >= self.spec.shards() || row >= rows {
                return Err(CodeError::OutOfRange(format!("row {row} of shard {shard}")));
            }
            vars.push(system.var(symbol));
        }
        vars.sort_unstable();
        vars.dedup();
        Ok(vars)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Code").field("spec", &self.spec).field("outer", &self.outer).finish_non_exhaustive()
    }
}

fn contains(set: ShardSet, shard: usize) -> bool {
    set >> shard & 1 == 1
}
