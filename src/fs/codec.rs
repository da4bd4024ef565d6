//! Compressing a file's bytes into frames, and decoding those. It runs outside the metadata's lock.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;
use zstd::bulk::{Compressor, Decompressor};

use super::frames::{FRAME_BYTES, Frame};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::pool::Pool;
use crate::store::{Geometry, Piece, SegmentId};

/// A frame must save this part of its bytes.
const LEAST_SAVING: usize = 8;
/// Nothing shorter is tried.
const LEAST_BYTES: usize = 128;
/// If something shorter does not compress, that says nothing about its file.
const TELLING_BYTES: usize = 2 << 10;
/// After so much of a file has not compressed, what looks random is tried ever more rarely, but at least once in the second length.
const BACK_OFF_BYTES: Range<usize> = 64 << 10..2 << 20;
const FOLLOWED_FILES: usize = 256;
const CACHED_FRAMES: usize = 32;
/// A segment ends where the next frame does not fit, so frames are shorter where it would hold fewer than this.
const LEAST_FRAMES_PER_SEGMENT: usize = 16;

type Place = (SegmentId, u32);

pub(super) struct Codec {
    pool: Arc<Pool>,
    geometry: Arc<Geometry>,
    /// Those that are not in use. Each compressor has its level.
    compressors: Mutex<Vec<(i32, Compressor<'static>)>>,
    decompressors: Mutex<Vec<Decompressor<'static>>>,
    resisting: Mutex<LruCache<u64, Resistance>>,
    /// Frames of which a read wanted only a part, by their place.
    decoded: Mutex<LruCache<Place, Arc<[u8]>>>,
    frames_decoded: AtomicU64,
}

/// How much of a file has not compressed since any did, and how much more is not to be tried.
#[derive(Clone, Copy, Default)]
struct Resistance {
    seen_bytes: usize,
    skip_bytes: usize,
}

/// How to compress, as of now.
#[derive(Clone, Copy)]
pub(super) struct Recipe {
    level: i32,
    /// No frame reaches across a multiple of this in its file, so that an aligned read meets only one.
    pub frame_bytes: usize,
}

/// The frames that some bytes gave. What lies between them is to be stored as it is.
#[derive(Default)]
pub(super) struct Compressed {
    /// Each with where it begins in those bytes, and in `stored`.
    pub frames: Vec<(usize, usize, Frame)>,
    pub stored: Option<Buffer>,
    /// Whether the bytes seem to be of a kind that does not compress.
    pub resists: bool,
}

fn lru<K: std::hash::Hash + Eq, V>(capacity: usize) -> Mutex<LruCache<K, V>> {
    Mutex::new(LruCache::new(capacity.try_into().expect("not zero")))
}

impl Codec {
    pub fn new(pool: &Arc<Pool>, geometry: &Arc<Geometry>) -> Codec {
        Codec {
            pool: pool.clone(),
            geometry: geometry.clone(),
            compressors: Mutex::default(),
            decompressors: Mutex::default(),
            resisting: lru(FOLLOWED_FILES),
            decoded: lru(CACHED_FRAMES),
            frames_decoded: AtomicU64::new(0),
        }
    }

    /// `None` while compression is off.
    pub fn recipe(&self) -> Option<Recipe> {
        let level = self.pool.membership().compression.level()?;
        let most_bytes =
            (self.geometry.segment_bytes() / LEAST_FRAMES_PER_SEGMENT).clamp(TELLING_BYTES, FRAME_BYTES);
        Some(Recipe { level, frame_bytes: 1 << most_bytes.ilog2() })
    }

    /// Compresses what is to be at an offset of a file.
    pub fn compress(&self, recipe: Recipe, file: u64, offset_bytes: u64, data: &[u8]) -> Compressed {
        let mut resistance = self.resisting.lock().pop(&file).unwrap_or_default();
        let (mut compressed, mut compressor, mut stored_bytes) = (Compressed::default(), None, 0);
        let mut at = 0;
        while at < data.len() {
            let room_bytes =
                recipe.frame_bytes - ((offset_bytes + at as u64) % recipe.frame_bytes as u64) as usize;
            let plain = &data[at..data.len().min(at + room_bytes)];
            let is_skipped = resistance.skip_bytes > 0 && looks_random(plain);
            let result = (!is_skipped && plain.len() >= LEAST_BYTES).then(|| {
                let into =
                    &mut compressed.stored.get_or_insert_with(|| Buffer::new(data.len()))[stored_bytes..];
                let compressor = compressor.get_or_insert_with(|| self.compressor(recipe.level));
                compressor.compress_to_buffer(plain, &mut into[..plain.len() - plain.len() / LEAST_SAVING])
            });
            match result {
                Some(Ok(len)) => {
                    compressed.frames.push((at, stored_bytes, Frame::new(len, plain.len())));
                    (stored_bytes, resistance) = (stored_bytes + len, Resistance::default());
                }
                _ if is_skipped || plain.len() >= TELLING_BYTES => resistance.note(plain.len()),
                _ => {}
            }
            at += plain.len();
        }
        self.compressors.lock().extend(compressor.map(|compressor| (recipe.level, compressor)));
        // Writes that are too short to tell get their next try by being packed.
        let is_excused = data.len() < TELLING_BYTES && (resistance.skip_bytes == 0 || !looks_random(data));
        compressed.resists = resistance.seen_bytes >= BACK_OFF_BYTES.start && !is_excused;
        if resistance.seen_bytes > 0 {
            self.resisting.lock().put(file, resistance);
        }
        compressed
    }

    fn compressor(&self, level: i32) -> Compressor<'static> {
        let idle = self.compressors.lock().pop().filter(|(own, _)| *own == level);
        idle.map_or_else(|| Compressor::new(level).expect("the level is valid"), |(_, compressor)| compressor)
    }

    /// Fills `into`, which has the frame's whole length. No frame can make it write, or allocate, more than that.
    pub fn decode(&self, stored: &[u8], into: &mut [u8]) -> Result<()> {
        let mut decompressor = self.decompressors.lock().pop().unwrap_or_default();
        let decoded = decode_with(&mut decompressor, stored, into);
        self.decompressors.lock().push(decompressor);
        self.frames_decoded.fetch_add(1, Relaxed);
        decoded
    }

    /// The bytes of the frame that a piece begins with, if they are at hand.
    pub fn recall(&self, piece: Piece) -> Option<Arc<[u8]>> {
        self.decoded.lock().get(&(piece.segment, piece.offset_bytes)).cloned()
    }

    /// Decodes the frame in `piece` for a reader that may come back for more of it.
    pub fn decode_and_keep(&self, piece: Piece, stored: &[u8], frame: Frame) -> Result<Arc<[u8]>> {
        let mut plain: Arc<[u8]> = std::iter::repeat_n(0, frame.plain_bytes() as usize).collect();
        self.decode(stored, Arc::make_mut(&mut plain))?;
        self.decoded.lock().put((piece.segment, piece.offset_bytes), plain.clone());
        Ok(plain)
    }

    /// How many it has decoded. It forgets them all.
    #[cfg(test)]
    pub fn take_frames_decoded(&self) -> u64 {
        self.decoded.lock().clear();
        self.frames_decoded.swap(0, Relaxed)
    }
}

pub(super) fn decode_with(decompressor: &mut Decompressor, stored: &[u8], into: &mut [u8]) -> Result<()> {
    match decompressor.decompress_to_buffer(stored, into) {
        Ok(len) if len == into.len() => Ok(()),
        _ => Err(Error::Damaged("a compressed frame does not decode to what the metadata says".into())),
    }
}

/// Whether a sample has about as many different bytes as noise would. It takes a hundredth of the time of a try.
fn looks_random(bytes: &[u8]) -> bool {
    let mut seen = [false; 256];
    let sample = bytes.chunks(bytes.len().div_ceil(8).max(1)).flat_map(|part| part.iter().take(32));
    let count = sample.inspect(|byte| seen[usize::from(**byte)] = true).count();
    seen.iter().filter(|is_seen| **is_seen).count() > count / 2
}

impl Resistance {
    fn note(&mut self, len_bytes: usize) {
        self.seen_bytes = self.seen_bytes.saturating_add(len_bytes);
        self.skip_bytes = match self.skip_bytes {
            0 if self.seen_bytes >= BACK_OFF_BYTES.start => (self.seen_bytes / 2).min(BACK_OFF_BYTES.end),
            left_bytes => left_bytes.saturating_sub(len_bytes),
        };
    }
}
