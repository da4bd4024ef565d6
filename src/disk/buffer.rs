//! Block-aligned memory for direct I/O.
//!
//! Faulting in fresh pages costs more than encoding them, so large buffers are recycled. A request
//! that finds none of its size frees as many idle bytes as it maps, which keeps the total at or
//! below the most that was ever in use at once.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::BLOCK_BYTES;

const RECYCLE_FROM_BYTES: usize = 64 << 10;

static IDLE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

pub(crate) struct Buffer {
    memory: Memory,
    start: usize,
    len: usize,
}

enum Memory {
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

impl Buffer {
    /// The contents are left over from earlier use: overwrite whatever will be stored or served.
    pub(crate) fn new(len: usize) -> Buffer {
        if len >= RECYCLE_FROM_BYTES
            && let Some(mapped) = map(len)
        {
            return Buffer { memory: Memory::Mapped(mapped), start: 0, len };
        }
        let heap = vec![0; len + BLOCK_BYTES];
        let start = heap.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        Buffer { memory: Memory::Heap(heap), start, len }
    }

    pub(crate) fn zeroed(len: usize) -> Buffer {
        let mut buffer = Buffer::new(len);
        buffer.fill(0);
        buffer
    }

    /// The memory that this buffer keeps from other uses.
    pub(crate) fn footprint(len: usize) -> usize {
        if len < RECYCLE_FROM_BYTES {
            len + BLOCK_BYTES
        } else {
            len.next_multiple_of(len.next_power_of_two() / 8)
        }
    }

    /// Gives idle buffers back to the system.
    pub(crate) fn release_idle() {
        let idle = std::mem::take(&mut *IDLE.lock());
        drop(idle);
        super::heap::trim();
    }
}

fn map(len: usize) -> Option<MmapMut> {
    let size = Buffer::footprint(len);
    let mut idle = IDLE.lock();
    if let Some(at) = idle.iter().rposition(|mapped| mapped.len() == size) {
        return Some(idle.remove(at));
    }
    let mut freed = 0;
    let oldest = idle.iter().take_while(|mapped| {
        let wanted = freed < size;
        freed += mapped.len();
        wanted
    });
    let count = oldest.count();
    let evicted: Vec<MmapMut> = idle.drain(..count).collect();
    drop(idle);
    drop(evicted);
    let mapped = MmapMut::map_anon(size).ok()?;
    // Only a hint: small pages work too.
    let _ = mapped.advise(Advice::HugePage);
    Some(mapped)
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Memory::Mapped(mapped) = std::mem::replace(&mut self.memory, Memory::Heap(Vec::new())) {
            IDLE.lock().push(mapped);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let all: &[u8] = match &self.memory {
            Memory::Heap(heap) => heap,
            Memory::Mapped(mapped) => mapped,
        };
        &all[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let all: &mut [u8] = match &mut self.memory {
            Memory::Heap(heap) => heap,
            Memory::Mapped(mapped) => mapped,
        };
        &mut all[self.start..][..self.len]
    }
}
