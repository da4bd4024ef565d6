//! Names a code, and decides which codes are accepted.
//!
//! A spec can hold any numbers, since it may come from a user or a disk. Nothing here overflows or
//! allocates in proportion to them, and the rest of the codec sees only specs that passed `check`.

use std::fmt;

use super::CodeError;

const MAX_PARITY: usize = 4;
pub(super) const MAX_ROWS: usize = 1024;

/// The inner code, which makes a data shard cheap to repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Base {
    /// The access-optimal long MDS code: r^⌈k/r⌉ rows in an instance.
    Long,
    /// The zigzag code: r^k rows in an instance.
    Zigzag,
}

/// How instances of the base code are tied together, which makes a parity shard cheap to repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outer {
    /// The last instance's parities also carry those of the earlier instances.
    Piggyback,
    /// Parities are mixed in pairs across r instances. Every repair meets the lower bound.
    Coupled,
}

/// Which parity carries which piggyback. Both choices cost the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Diagonal {
    /// Parity j of instance t rides on parity (j + s − 1 − t) mod r.
    Main,
    /// Parity j of instance t rides on parity (j + t − s + 1) mod r.
    Minor,
}

/// Everything that defines a code. [`Code::new`](super::Code::new) checks it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CodeSpec {
    /// The inner code.
    pub base: Base,
    /// The construction over it.
    pub outer: Outer,
    /// The number of data shards, k.
    pub data: usize,
    /// The number of parity shards, r.
    pub parity: usize,
    /// The number of instances, s: from 2 to r if piggybacked, r if coupled, and 1 if r is 1.
    pub instances: usize,
    /// The carrier table. A coupled code ignores it.
    pub carriers: Diagonal,
}

impl Base {
    /// The most data shards for which every erasure pattern has been checked by rank.
    pub(crate) fn max_data(self, parity: usize) -> usize {
        match (self, parity) {
            (Base::Long, 1 | 2) => 18,
            (Base::Long, 3) => 15,
            (Base::Long, 4) => 16,
            (Base::Zigzag, 1 | 2) => 9,
            (Base::Zigzag, 3) => 5,
            (Base::Zigzag, 4) => 4,
            _ => 0,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Base::Long => "long",
            Base::Zigzag => "zigzag",
        }
    }
}

impl CodeSpec {
    /// The default code for a geometry: long, piggybacked on the main diagonal, over the number of
    /// instances that makes parity repair cheapest.
    pub fn new(data: usize, parity: usize) -> CodeSpec {
        // Parity repair reads k/s + s − 1 shards, so one more instance pays while k > s(s + 1).
        let most = parity.clamp(1, MAX_PARITY);
        let instances = (2..most).find(|s| data <= s * (s + 1)).unwrap_or(most);
        CodeSpec {
            base: Base::Long,
            outer: Outer::Piggyback,
            data,
            parity,
            instances,
            carriers: Diagonal::Main,
        }
    }

    /// The number of shards, n = k + r.
    pub fn shards(&self) -> usize {
        self.data.saturating_add(self.parity)
    }

    pub(super) fn check(&self) -> Result<(), CodeError> {
        let CodeSpec { base, outer, data, parity, instances, .. } = *self;
        let refuse = |reason: String| Err(CodeError::Unsupported(format!("{data}+{parity}: {reason}")));
        if !(1..=MAX_PARITY).contains(&parity) {
            return refuse(format!("there must be 1 to {MAX_PARITY} parity shards"));
        }
        let most = base.max_data(parity);
        if !(2..=most).contains(&data) {
            return refuse(format!("the {} code goes from 2+{parity} to {most}+{parity}", base.name()));
        }
        let fewest = if outer == Outer::Coupled { parity } else { parity.min(2) };
        if !(fewest..=parity).contains(&instances) {
            let range = if fewest == parity { format!("{parity}") } else { format!("{fewest} to {parity}") };
            return refuse(format!("the number of instances must be {range}, not {instances}"));
        }
        Ok(())
    }
}

impl fmt::Display for CodeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let CodeSpec { base, outer, data, parity, instances, carriers } = *self;
        if parity == 1 && instances == 1 {
            return write!(f, "{data}+1 XOR parity");
        }
        write!(f, "{data}+{parity} {}, ", base.name())?;
        match (outer, carriers) {
            (Outer::Coupled, _) => write!(f, "coupled over {instances} instances"),
            (_, Diagonal::Main) => write!(f, "piggybacked over {instances} instances"),
            (_, Diagonal::Minor) => write!(f, "piggybacked over {instances} instances on the minor diagonal"),
        }
    }
}
