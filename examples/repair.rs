//! Encodes a segment, loses one shard, and repairs it from part of each of the others.
//!
//! Run it with `cargo run --example repair`.

use pbfs::code::{Code, CodeError, CodeSpec, Plan};

const ROW_BYTES: usize = 4096;

type Row = Vec<u8>;

fn main() -> Result<(), CodeError> {
    let spec = CodeSpec::new(4, 2);
    let code = Code::new(spec)?;
    println!("{spec}: {} rows in each shard", code.rows());

    let random_row = |_| std::iter::repeat_with(|| fastrand::u8(..)).take(ROW_BYTES).collect();
    let mut shards: Vec<Vec<Row>> =
        (0..spec.data).map(|_| (0..code.rows()).map(random_row).collect()).collect();
    let parity = run(&code.encode(), &shards);
    shards.extend(parity.chunks(code.rows()).map(<[Row]>::to_vec));

    let lost = 1;
    let original = std::mem::take(&mut shards[lost]);
    let plan = code.repair(&[lost], &[0, 2, 3, 4, 5])?;
    for helper in plan.inputs().chunk_by(|a, b| a.shard == b.shard) {
        let rows: Vec<usize> = helper.iter().map(|symbol| symbol.row).collect();
        println!("shard {} gives rows {rows:?}", helper[0].shard);
    }

    assert_eq!(run(&plan, &shards), original);
    let (read, conventional) = (plan.inputs().len(), spec.data * code.rows());
    println!("repaired shard {lost} from {read} rows; a conventional code reads {conventional}");
    Ok(())
}

/// Fetches the rows that a plan lists, and returns the rows that it computes.
fn run(plan: &Plan, shards: &[Vec<Row>]) -> Vec<Row> {
    let inputs: Vec<&[u8]> =
        plan.inputs().iter().map(|symbol| &shards[symbol.shard][symbol.row][..]).collect();
    let mut outputs = vec![vec![0; ROW_BYTES]; plan.outputs().len()];
    plan.run(&inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
    outputs
}
