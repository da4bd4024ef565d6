//! A straight-line program of dot products, and the rewrites that shorten it.
//!
//! Each variable is defined at most once, before its first use. One that is used and never defined is a
//! stored row to be read. Terms are sorted by variable and name none twice.

use super::system::{Term, Var};
use crate::code::field::mul;

/// `target` is the sum of `terms`.
pub(super) struct Product {
    pub target: Var,
    pub terms: Vec<Term>,
    /// Products of one batch are adjacent, do not use each other, and are likely to share sources.
    pub batch: usize,
}

pub(super) struct Program {
    products: Vec<Product>,
    /// For each variable, the one that holds its value: itself, unless it is a mere copy.
    holder: Vec<Var>,
}

/// A program cut down to what its results need.
pub(super) struct Trimmed {
    pub products: Vec<Product>,
    /// A different product's target for each wanted row.
    pub results: Vec<Var>,
    pub vars: usize,
}

/// The sum of some sums, each scaled.
pub(super) fn combine<'a>(parts: impl IntoIterator<Item = (&'a [Term], u8)>) -> Vec<Term> {
    let mut terms = Vec::new();
    for (part, scale) in parts {
        terms.extend(part.iter().map(|&(var, coefficient)| (var, mul(coefficient, scale))));
    }
    tidy(terms)
}

fn tidy(mut terms: Vec<Term>) -> Vec<Term> {
    // The stable sort merges runs that are already in order.
    terms.sort_by_key(|&(var, _)| var);
    terms.dedup_by(|later, kept| {
        let same = later.0 == kept.0;
        if same {
            kept.1 ^= later.1;
        }
        same
    });
    terms.retain(|&(_, coefficient)| coefficient != 0);
    terms
}

impl Program {
    pub(super) fn new(vars: usize) -> Program {
        Program { products: Vec::new(), holder: (0..vars as Var).collect() }
    }

    pub(super) fn fresh(&mut self) -> Var {
        let var = self.holder.len() as Var;
        self.holder.push(var);
        var
    }

    /// Adds one batch of definitions.
    pub(super) fn define_together(&mut self, definitions: impl IntoIterator<Item = (Var, Vec<Term>)>) {
        let batch = self.products.len();
        for (target, mut terms) in definitions {
            terms.iter_mut().for_each(|(var, _)| *var = self.holder[*var as usize]);
            let terms = tidy(terms);
            match terms[..] {
                [(source, 1)] => self.holder[target as usize] = source,
                _ => self.products.push(Product { target, terms, batch }),
            }
        }
    }

    pub(super) fn trim(mut self, wanted: &[Var]) -> Trimmed {
        let mut unclaimed = vec![false; self.holder.len()];
        self.products.iter().for_each(|product| unclaimed[product.target as usize] = true);
        let mut results = Vec::new();
        for &var in wanted {
            let mut result = self.holder[var as usize];
            if !std::mem::take(&mut unclaimed[result as usize]) {
                let copy =
                    Product { target: self.fresh(), terms: vec![(result, 1)], batch: self.products.len() };
                result = copy.target;
                self.products.push(copy);
            }
            results.push(result);
        }
        let mut trimmed = Trimmed { products: self.products, results, vars: self.holder.len() };
        loop {
            let uses = trimmed.drop_unused();
            if !trimmed.inline_used_once(&uses) {
                return trimmed;
            }
        }
    }
}

impl Trimmed {
    /// Returns how often each variable is still used. A result counts as used many times.
    fn drop_unused(&mut self) -> Vec<u32> {
        let mut uses = vec![0; self.vars];
        self.results.iter().for_each(|&var| uses[var as usize] = 2);
        for product in self.products.iter().rev() {
            if uses[product.target as usize] > 0 {
                product.terms.iter().for_each(|&(var, _)| uses[var as usize] += 1);
            }
        }
        self.products.retain(|product| uses[product.target as usize] > 0);
        uses
    }

    /// Moves each product with one user into that user, which saves a pass and never adds a term.
    fn inline_used_once(&mut self, uses: &[u32]) -> bool {
        let mut moved: Vec<Option<Vec<Term>>> = vec![None; self.vars];
        let before = self.products.len();
        self.products.retain_mut(|product| {
            if product.terms.iter().any(|&(var, _)| moved[var as usize].is_some()) {
                product.terms = combine(product.terms.iter().map(|term| match &moved[term.0 as usize] {
                    Some(terms) => (&terms[..], term.1),
                    None => (std::slice::from_ref(term), 1),
                }));
            }
            let stays = uses[product.target as usize] > 1;
            if !stays {
                moved[product.target as usize] = Some(std::mem::take(&mut product.terms));
            }
            stays
        });
        self.products.len() < before
    }
}
