//! Balanced incomplete block designs: sets of r disks among n, with every two disks together equally often.
//!
//! A design with few blocks comes into balance after few segments, so small ones are used where known.

/// A set of disk positions, in no particular order.
pub(super) type Block = Vec<usize>;

/// The smallest design known here with blocks of `size` among `points`.
pub(super) fn blocks(points: usize, size: usize) -> Vec<Block> {
    match (points, size) {
        (7, 3) => cyclic(7, &[&[0, 1, 3]]),
        (7, 4) => cyclic(7, &[&[0, 1, 2, 4]]),
        (9, 3) => affine_plane(3, |a, b| (a + b) % 3, |a, b| a * b % 3),
        (9, 4) => cyclic(9, &[&[0, 1, 2, 4], &[0, 1, 4, 6]]),
        (13, 3) => cyclic(13, &[&[0, 1, 4], &[0, 2, 7]]),
        (13, 4) => cyclic(13, &[&[0, 1, 3, 9]]),
        (16, 4) => affine_plane(4, |a, b| a ^ b, |a, b| GF4_PRODUCTS[a][b]),
        _ => complete(points, size),
    }
}

const GF4_PRODUCTS: [[usize; 4]; 4] = [[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]];

/// Every shift of some blocks whose differences cover the nonzero residues evenly.
fn cyclic(points: usize, starters: &[&[usize]]) -> Vec<Block> {
    let shifted = |starter: &[usize], by: usize| starter.iter().map(|point| (point + by) % points).collect();
    starters.iter().flat_map(|starter| (0..points).map(move |by| shifted(starter, by))).collect()
}

/// The lines of the plane over a field with `order` elements.
fn affine_plane(order: usize, add: fn(usize, usize) -> usize, mul: fn(usize, usize) -> usize) -> Vec<Block> {
    let mut lines = Vec::new();
    for offset in 0..order {
        lines.push((0..order).map(|y| offset * order + y).collect());
        for slope in 0..order {
            lines.push((0..order).map(|x| x * order + add(mul(slope, x), offset)).collect());
        }
    }
    lines
}

/// Every subset of the given size.
pub(super) fn complete(points: usize, size: usize) -> Vec<Block> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_in =
        |last: usize| complete(last, size - 1).into_iter().map(move |rest| [rest, vec![last]].concat());
    (size - 1..points).flat_map(ending_in).collect()
}
