//! Every kernel that this CPU has gives the known answers, at any length and alignment.

use serde::Deserialize;

use crate::code::field::mul;
use crate::code::kernel::Kernel;
use crate::code::{Base, Code, CodeSpec, Outer, Plan, Symbol};

#[derive(Deserialize)]
struct Vector {
    base: String,
    outer: String,
    k: usize,
    r: usize,
    s: usize,
    /// In hexadecimal, one byte for each row.
    shards: Vec<String>,
    rows_read_to_repair: Vec<usize>,
}

impl Vector {
    fn all() -> Vec<Vector> {
        serde_json::from_str(include_str!("../../../tests/data/vectors.json")).unwrap()
    }

    fn code(&self) -> Code {
        let base = if self.base == "long" { Base::Long } else { Base::Zigzag };
        let outer = if self.outer == "coupled" { Outer::Coupled } else { Outer::Piggyback };
        Code::new(CodeSpec { base, outer, instances: self.s, ..CodeSpec::new(self.k, self.r) }).unwrap()
    }

    /// A multiple of a codeword is a codeword, so each position holds the vector times another factor.
    fn row(&self, symbol: Symbol, bytes: usize) -> Vec<u8> {
        let byte = u8::from_str_radix(&self.shards[symbol.shard][2 * symbol.row..][..2], 16).unwrap();
        let multiples: Vec<u8> = (1..=255).map(|factor| mul(byte, factor)).collect();
        let mut row = multiples.repeat(bytes.div_ceil(255));
        row.truncate(bytes);
        row
    }

    /// Runs a plan into rows that start `skew` bytes past a cache line and have guard bytes around them.
    fn check(&self, plan: &Plan, bytes: usize, skew: usize) {
        const GUARD: u8 = 0xa5;
        let inputs: Vec<Vec<u8>> = plan.inputs().iter().map(|&symbol| self.row(symbol, bytes)).collect();
        let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
        let start = |buffer: &[u8]| 64 + buffer.as_ptr().align_offset(64) + skew;
        for kernel in Kernel::available() {
            let mut buffers = vec![vec![GUARD; bytes + 256]; plan.outputs().len()];
            let outputs = buffers.iter_mut().map(|buffer| (start(buffer), buffer));
            let mut outputs: Vec<&mut [u8]> =
                outputs.map(|(at, buffer)| &mut buffer[at..][..bytes]).collect();
            plan.run_on(kernel, &inputs, &mut outputs);
            for (buffer, &symbol) in buffers.iter().zip(plan.outputs()) {
                let mut expected = vec![GUARD; buffer.len()];
                expected[start(buffer)..][..bytes].copy_from_slice(&self.row(symbol, bytes));
                let (code, kernel) = (self.code().spec(), kernel.name);
                assert!(
                    *buffer == expected,
                    "{code}, {kernel}, {bytes} bytes at {skew}: {symbol:?} is wrong"
                );
            }
        }
    }
}

#[test]
fn every_kernel_encodes_repairs_and_decodes_the_known_vectors() {
    let vectors = Vector::all();
    assert_eq!(vectors.len(), 18);
    for vector in vectors {
        let code = vector.code();
        let shards: Vec<usize> = (0..code.spec().shards()).collect();
        assert_eq!(code.encode().outputs().len() * 2, vector.r * vector.shards[0].len());
        vector.check(&code.encode(), 259, 0);
        vector.check(&code.decode(&shards[..vector.r], &shards).unwrap(), 259, 0);
        let apart =
            Vec::from_iter((0..vector.r).map(|index| 2 * index).filter(|shard| *shard < shards.len()));
        vector.check(&code.decode(&apart, &shards).unwrap(), 259, 0);
        for lost in 0..shards.len() {
            let plan = code.repair(&[lost], &shards).unwrap();
            assert_eq!(plan.inputs().len(), vector.rows_read_to_repair[lost], "{}", code.spec());
            vector.check(&plan, 259, 0);
        }
    }
}

#[test]
fn every_kernel_takes_any_length_and_alignment() {
    let vector = Vector::all().into_iter().find(|vector| (vector.k, vector.r) == (4, 2)).unwrap();
    let code = vector.code();
    for plan in [code.encode(), code.decode(&[0, 2], &[1, 3, 4, 5]).unwrap()] {
        // The longest is enough for aligned outputs to be streamed.
        for bytes in [0, 1, 63, 255, 256, 257, 4096, 32_767, 32_769, 100_003] {
            for skew in [0, 1, 32] {
                vector.check(&plan, bytes, skew);
            }
        }
    }
}
