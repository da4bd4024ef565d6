//! Arithmetic in GF(2⁸) with the polynomial 0x11D. Addition is XOR.
//!
//! The polynomial and the weights are part of the stored format.

use std::sync::LazyLock;

use galois_2p8::{Field, GeneralField, IrreducablePolynomial};

struct Tables(GeneralField);

// SAFETY: `GeneralField` is not `Send` only because it holds raw pointers into its own heap tables.
// Those tables never change, and stay where they are when the value moves.
unsafe impl Send for Tables {}

static FIELD: LazyLock<Tables> =
    LazyLock::new(|| Tables(GeneralField::new(IrreducablePolynomial::Poly84320)));

pub(super) fn mul(a: u8, b: u8) -> u8 {
    FIELD.0.mult(a, b)
}

/// `a / b`, where `b` is not zero.
pub(super) fn div(a: u8, b: u8) -> u8 {
    FIELD.0.div(a, b)
}

/// `total += scale · row`, byte by byte.
pub(super) fn add_scaled(total: &mut [u8], row: &[u8], scale: u8) {
    match scale {
        0 => {}
        1 => total.iter_mut().zip(row).for_each(|(sum, byte)| *sum ^= byte),
        _ => FIELD.0.add_scaled_multiword(total, row, scale),
    }
}

/// The Cauchy weight of `point` in `parity`: always 1 in parity 0. Needs `parity < point < 256`.
pub(super) fn weight(parity: usize, point: usize) -> u8 {
    div(point as u8, (point ^ parity) as u8)
}

/// The inverse of a square matrix, unless it is singular.
pub(super) fn invert(mut rows: Vec<Vec<u8>>) -> Option<Vec<Vec<u8>>> {
    let size = rows.len();
    for (index, row) in rows.iter_mut().enumerate() {
        row.resize(2 * size, 0);
        row[size + index] = 1;
    }
    for column in 0..size {
        let found = (column..size).find(|&index| rows[index][column] != 0)?;
        rows.swap(column, found);
        let mut pivot = vec![0; 2 * size];
        add_scaled(&mut pivot, &rows[column], div(1, rows[column][column]));
        for row in &mut rows {
            let scale = row[column];
            add_scaled(&mut row[column..], &pivot[column..], scale);
        }
        rows[column] = pivot;
    }
    Some(rows.into_iter().map(|mut row| row.split_off(size)).collect())
}
