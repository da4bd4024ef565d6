//! The base codes: one instance of the long code or of the zigzag code.
//!
//! A row number is read as digits in base r, and each data shard owns one value of one digit. To repair
//! that shard every helper gives the same rows, those in which the digit has that value. The outer
//! constructions rely on nothing else.

use super::field::weight;
use super::{Base, CodeSpec, Symbol};

#[derive(Clone, Copy, Debug)]
pub(super) struct BaseCode {
    kind: Base,
    data: usize,
    radix: usize,
    digits: usize,
}

/// The digit that a data shard owns.
struct Digit {
    place: usize,
    owned: usize,
}

impl BaseCode {
    pub(super) fn new(spec: &CodeSpec) -> BaseCode {
        let digits = match spec.base {
            Base::Long => spec.data.div_ceil(spec.parity),
            Base::Zigzag => spec.data,
        };
        BaseCode { kind: spec.base, data: spec.data, radix: spec.parity, digits }
    }

    /// The rows in one instance, α′.
    pub(super) fn rows(&self) -> usize {
        self.radix.pow(self.digits as u32)
    }

    /// Whether the helpers give `row` when data shard `lost` is repaired.
    pub(super) fn repair_reads(&self, lost: usize, row: usize) -> bool {
        let digit = self.digit(lost);
        row / digit.place % self.radix == digit.owned
    }

    /// The data rows that sum to one row of a parity, each once, with coefficients that are not zero.
    pub(super) fn parity_terms(&self, parity: usize, row: usize) -> Vec<(Symbol, u8)> {
        let r = self.radix;
        let mut terms = Vec::new();
        for shard in 0..self.data {
            let Digit { place, owned } = self.digit(shard);
            let here = row / place % r;
            let with_digit = |value: usize| Symbol { shard, row: row - here * place + value * place };
            match self.kind {
                Base::Zigzag => terms.push((with_digit((here + parity) % r), weight(parity, r + shard))),
                Base::Long => {
                    let weight_at = |value: usize| weight(parity, r + shard * r + value);
                    terms.push((with_digit(here), weight_at(here)));
                    if here == owned {
                        terms.extend((0..r).map(|v| (with_digit(v), weight_at(owned) ^ weight_at(v))));
                    }
                }
            }
        }
        terms.retain(|&(_, coefficient)| coefficient != 0);
        terms
    }

    fn digit(&self, shard: usize) -> Digit {
        let (from_top, owned) = match self.kind {
            Base::Long => (shard / self.radix, shard % self.radix),
            Base::Zigzag => (shard, 0),
        };
        Digit { place: self.radix.pow((self.digits - 1 - from_top) as u32), owned }
    }
}
