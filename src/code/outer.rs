//! The outer constructions: how the base parities of s instances become the stored parities.
//!
//! They deal in whole instances of a shard, called pieces, and mix only rows with the same number
//! within their instances. So they need to know nothing about the base code.

use std::collections::BTreeSet;

use super::{CodeError, CodeSpec, Diagonal, Outer};

/// One instance of one parity, either as the base code makes it or as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Piece {
    pub parity: usize,
    pub instance: usize,
}

/// What repairing a parity shard reads.
pub(super) struct ParityReads {
    /// The one instance that is read from every data shard.
    pub data_instance: usize,
    pub pieces: BTreeSet<Piece>,
}

#[derive(Clone, Debug)]
pub(super) enum Construction {
    Piggyback(Carriers),
    Coupled { parities: usize },
}

/// Any factor but 0 and 1 makes a coupled pair invertible.
const COUPLING: u8 = 2;

impl Construction {
    pub(super) fn new(spec: &CodeSpec) -> Construction {
        match spec.outer {
            Outer::Piggyback => Construction::Piggyback(Carriers::diagonal(spec)),
            Outer::Coupled => Construction::Coupled { parities: spec.parity },
        }
    }

    /// The base pieces that sum to a stored piece, its own first.
    pub(super) fn stored_terms(&self, stored: Piece) -> Vec<(Piece, u8)> {
        let mut terms = vec![(stored, 1)];
        match self {
            Construction::Piggyback(carriers) if stored.instance == carriers.last() => {
                terms.extend(carriers.carried_by(stored.parity).map(|piece| (piece, 1)));
            }
            Construction::Coupled { .. } if stored.instance != stored.parity => {
                terms.push((Piece { parity: stored.instance, instance: stored.parity }, COUPLING));
            }
            _ => {}
        }
        terms
    }

    pub(super) fn repair_reads(&self, lost: usize) -> ParityReads {
        let mut pieces = BTreeSet::new();
        let data_instance = match self {
            Construction::Piggyback(carriers) => {
                for &parity in carriers.table[lost].iter().chain([&lost]) {
                    pieces.insert(Piece { parity, instance: carriers.last() });
                    pieces.extend(carriers.carried_by(parity));
                }
                carriers.last()
            }
            Construction::Coupled { parities } => {
                pieces.extend((0..*parities).map(|parity| Piece { parity, instance: lost }));
                lost
            }
        };
        pieces.retain(|piece| piece.parity != lost);
        ParityReads { data_instance, pieces }
    }
}

/// A valid carrier table: `table[j][t]` is the parity that carries parity j of instance t < s − 1.
#[derive(Clone, Debug)]
pub(super) struct Carriers {
    table: Vec<Vec<usize>>,
}

impl Carriers {
    fn diagonal(spec: &CodeSpec) -> Carriers {
        let (r, last) = (spec.parity, spec.instances - 1);
        let carrier = |parity: usize, instance: usize| match spec.carriers {
            Diagonal::Main => (parity + (last - instance)) % r,
            Diagonal::Minor => (parity + r - (last - instance)) % r,
        };
        Carriers { table: (0..r).map(|j| (0..last).map(|t| carrier(j, t)).collect()).collect() }
    }

    pub(super) fn checked(spec: &CodeSpec, table: &[Vec<usize>]) -> Result<Carriers, CodeError> {
        let refuse = |reason: String| Err(CodeError::BadCarriers(reason));
        let (r, each) = (spec.parity, spec.instances - 1);
        if spec.outer != Outer::Piggyback {
            return refuse("only a piggybacked code has carriers".into());
        }
        if table.len() != r {
            return refuse(format!("it has {} rows, and needs one for each of {r} parities", table.len()));
        }
        for (parity, carriers) in table.iter().enumerate() {
            if carriers.len() != each {
                return refuse(format!("parity {parity} has {} carriers, and needs {each}", carriers.len()));
            }
            for (instance, &carrier) in carriers.iter().enumerate() {
                if carrier >= r {
                    return refuse(format!("there is no parity {carrier}: they go from 0 to {}", r - 1));
                }
                if carrier == parity {
                    return refuse(format!("parity {parity} carries itself"));
                }
                if carriers[..instance].contains(&carrier) {
                    return refuse(format!("parity {carrier} carries two instances of parity {parity}"));
                }
            }
        }
        Ok(Carriers { table: table.to_vec() })
    }

    fn last(&self) -> usize {
        self.table[0].len()
    }

    fn carried_by(&self, carrier: usize) -> impl Iterator<Item = Piece> {
        self.table.iter().enumerate().filter_map(move |(parity, carriers)| {
            carriers.iter().position(|&each| each == carrier).map(|instance| Piece { parity, instance })
        })
    }
}
