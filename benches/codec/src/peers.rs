//! The peers, each called in its fastest way: tables made ahead, and no copy that its API can avoid.

use std::hint::black_box;

use clay_codes::ClayCode;
use erasure_isa_l_sys::{ec_encode_data, ec_init_tables, gf_gen_cauchy1_matrix};

use crate::segment::Rows;

/// ISA-L's Reed-Solomon. Encoding, repair and decoding are all one product of k shards with a dense
/// matrix, whose values do not change its speed.
pub struct Isal {
    data: usize,
    shards: Rows,
    /// For one output, two outputs, and so on.
    tables: Vec<Vec<u8>>,
}

impl Isal {
    pub fn new(data: usize, parity: usize, shard_bytes: usize) -> Isal {
        let mut matrix = vec![0; (data + parity) * data];
        // SAFETY: the matrix has n rows of k.
        unsafe { gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), (data + parity) as i32, data as i32) };
        let table = |outputs: usize| {
            let mut table = vec![0; 32 * data * outputs];
            let rows = matrix[data * data..].as_mut_ptr();
            // SAFETY: there are at least `outputs` parity rows, and 32 bytes for each coefficient.
            unsafe { ec_init_tables(data as i32, outputs as i32, rows, table.as_mut_ptr()) };
            table
        };
        // Its shards are always padded, so that it never loses by colliding in the cache.
        let shards = Rows::random(data + parity, shard_bytes, 4096 + 320);
        Isal { data, shards, tables: (1..=parity).map(table).collect() }
    }

    pub fn make_shards(&mut self, outputs: usize) {
        let bytes = self.shards.row(0).len() as i32;
        let mut shards: Vec<*mut u8> = self.shards.rows_mut().map(<[u8]>::as_mut_ptr).collect();
        let (from, to) = shards.split_at_mut(self.data);
        let table = self.tables[outputs - 1].as_mut_ptr();
        // SAFETY: the table was made for these counts, and all shards are distinct and `bytes` long.
        unsafe {
            ec_encode_data(bytes, self.data as i32, outputs as i32, table, from.as_mut_ptr(), to.as_mut_ptr())
        };
    }
}

/// The `clay-codes` crate. Its encoder copies the data into the shards, and its decoder returns all of it.
pub struct Clay {
    code: ClayCode,
    data: Vec<u8>,
    shards: Vec<Vec<u8>>,
    /// What each helper gives to the repair of shard 0.
    parts: Vec<Option<Vec<u8>>>,
}

impl Clay {
    pub fn new(k: usize, parity: usize, shard_bytes: usize) -> Clay {
        let code = ClayCode::new_default(k, parity).expect("a Clay code");
        let mut data = vec![0; k * shard_bytes];
        fastrand::fill(&mut data);
        let shards = code.encode(&data);
        let row_bytes = shards[0].len() / code.sub_chunk_no;
        let mut parts = vec![None; k + parity];
        for (helper, rows) in code.minimum_to_repair(0, &Vec::from_iter(1..k + parity)).expect("helpers") {
            let rows: Vec<&[u8]> =
                rows.iter().map(|row| &shards[helper][row * row_bytes..][..row_bytes]).collect();
            parts[helper] = Some(rows.concat());
        }
        Clay { code, data, shards, parts }
    }

    pub fn encode(&mut self) {
        let mut shards: Vec<&mut [u8]> = self.shards.iter_mut().map(Vec::as_mut_slice).collect();
        self.code.encode_into(&self.data, &mut shards).expect("Clay encodes");
    }

    pub fn repair(&self) {
        let parts: Vec<Option<&[u8]>> = self.parts.iter().map(Option::as_deref).collect();
        black_box(self.code.repair_rows(0, &parts, self.shards[0].len()).expect("Clay repairs"));
    }

    pub fn decode(&self) {
        let mut shards: Vec<Option<&[u8]>> = self.shards.iter().map(|shard| Some(&shard[..])).collect();
        shards[..self.code.m].fill(None);
        black_box(self.code.decode_rows(&shards).expect("Clay decodes"));
    }
}
