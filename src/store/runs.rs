//! Where in the open segment each write goes. Nothing here does I/O or takes a lock.
//!
//! Writes follow each other, except that files which stream in together each get a **run**: a stretch that is kept
//! for their next writes, so that reading one of them later does not skip over the others. When the segment has no
//! other room, runs are shared out, so a full segment has no gaps. A commit needs all before its end, so it gives up
//! what is left of the runs. Hence none is made until much has come without a commit, nor until such a loss is
//! small beside what has been written.

use std::ops::Range;

const FOLLOWED_FILES: usize = 32;
// These are parts of a segment.
const LEAST_STREAM_WRITE: usize = 4096;
const RUNS_FROM: usize = 8;
const LONGEST_RUN: usize = 4;
const LEAST_TO_SHARE: usize = 32;
/// For each byte that is given up, this many must be written.
const WRITTEN_PER_LOST: isize = 64;

#[derive(Default)]
pub(super) struct Runs {
    /// Where the part of the segment ends that is filled or kept.
    pub end_bytes: usize,
    /// The latest to write is last.
    files: Vec<File>,
    /// What is left of each run. None is empty.
    kept: Vec<(u64, Range<usize>)>,
    since_commit_bytes: usize,
    /// What has been written, less what the losses ask for. It saves up for one segment's loss at most.
    credit_bytes: isize,
}

struct File {
    id: u64,
    since_commit_bytes: usize,
}

/// Whether a write is long enough for its file to be followed.
pub(super) fn is_of_a_stream(write_bytes: usize, capacity_bytes: usize) -> bool {
    write_bytes >= capacity_bytes / LEAST_STREAM_WRITE
}

impl Runs {
    pub fn after(end_bytes: usize) -> Runs {
        Runs { end_bytes, ..Runs::default() }
    }

    /// Where the first gap is.
    pub fn filled_bytes(&self) -> usize {
        self.kept.iter().map(|(_, run)| run.start).min().unwrap_or(self.end_bytes)
    }

    /// How much memory the segment has taken, which is by the stripe.
    pub fn touched_bytes(&self, stripe_bytes: usize) -> usize {
        self.end_bytes
            - self.kept.iter().map(|(_, run)| run.len().saturating_sub(stripe_bytes)).sum::<usize>()
    }

    pub fn room_bytes(&self, capacity_bytes: usize) -> usize {
        capacity_bytes - self.end_bytes + self.kept.iter().map(|(_, run)| run.len()).sum::<usize>()
    }

    /// Notes a write, and returns how long a run its file deserves.
    fn follow(&mut self, id: u64, len_bytes: usize, capacity_bytes: usize) -> usize {
        let at = self.files.iter().position(|file| file.id == id);
        let others = at.map_or(0, |at| self.files.len() - 1 - at);
        let before_bytes = at.map_or(0, |at| self.files.remove(at).since_commit_bytes);
        self.files.drain(..self.files.len().saturating_sub(FOLLOWED_FILES - 1));
        self.files.push(File { id, since_commit_bytes: before_bytes + len_bytes });
        self.since_commit_bytes += len_bytes;
        let is_wanted =
            others > 0 && self.credit_bytes >= 0 && self.since_commit_bytes >= capacity_bytes / RUNS_FROM;
        if is_wanted { (2 * before_bytes).min(capacity_bytes / LONGEST_RUN.max(others + 1)) } else { 0 }
    }

    /// The place for the first bytes of a write. The segment must have room.
    pub fn place(&mut self, file: Option<u64>, len_bytes: usize, capacity_bytes: usize) -> Range<usize> {
        let run_bytes = file.map_or(0, |id| self.follow(id, len_bytes, capacity_bytes));
        let at = match self.kept.iter().position(|(id, _)| Some(*id) == file) {
            Some(own) => own,
            None if self.end_bytes < capacity_bytes => {
                let run = self.end_bytes..capacity_bytes.min(self.end_bytes + run_bytes.max(len_bytes));
                self.end_bytes = run.end;
                self.kept.push((file.unwrap_or_default(), run));
                self.kept.len() - 1
            }
            None => {
                let longest =
                    (0..self.kept.len()).max_by_key(|at| self.kept[*at].1.len()).expect("there is room");
                let run = &mut self.kept[longest].1;
                match file.filter(|_| run.len() >= (capacity_bytes / LEAST_TO_SHARE).max(2)) {
                    Some(id) => {
                        let half = run.start + run.len() / 2..run.end;
                        run.end = half.start;
                        self.kept.push((id, half));
                        self.kept.len() - 1
                    }
                    None => longest,
                }
            }
        };
        let run = &mut self.kept[at].1;
        let place = run.start..run.end.min(run.start + len_bytes);
        run.start = place.end;
        self.kept.retain(|(_, run)| !run.is_empty());
        self.credit_bytes =
            (self.credit_bytes + place.len() as isize).min(capacity_bytes as isize * WRITTEN_PER_LOST);
        place
    }

    /// Ends every run, and returns the gaps that this leaves.
    pub fn give_up(&mut self) -> Vec<Range<usize>> {
        let mut gaps: Vec<_> = self.kept.drain(..).map(|(_, run)| run).collect();
        gaps.sort_by_key(|gap| gap.start);
        while let Some(last) = gaps.pop_if(|last| last.end == self.end_bytes) {
            self.end_bytes = last.start;
        }
        self.credit_bytes -= gaps.iter().map(Range::len).sum::<usize>() as isize * WRITTEN_PER_LOST;
        (self.since_commit_bytes, self.files) = (0, Vec::new());
        gaps
    }

    /// Goes on in the next segment. No run may be left.
    pub fn start_over(&mut self) {
        self.end_bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CAPACITY: usize = 128;

    /// Has the files write one byte each in turn until the segment is full, and returns whose each byte is.
    fn fill(runs: &mut Runs, files: &[u64]) -> Vec<u64> {
        let mut owners = vec![0; CAPACITY];
        for file in files.iter().cycle().take(CAPACITY) {
            let place = runs.place(Some(*file), 1, CAPACITY);
            assert_eq!((std::mem::replace(&mut owners[place.start], *file), place.len()), (0, 1));
        }
        assert_eq!((runs.room_bytes(CAPACITY), runs.filled_bytes()), (0, CAPACITY));
        runs.start_over();
        owners
    }

    fn pieces(owners: &[u64]) -> usize {
        owners.chunk_by(|a, b| a == b).count()
    }

    #[test]
    fn files_that_stream_together_get_a_run_each_and_fill_the_segment_whatever_their_rates() {
        for (files, most_pieces) in [(&[1, 2, 3, 4][..], 4), (&[1, 2, 1, 3, 1, 1], 14), (&[1], 1)] {
            let mut runs = Runs::default();
            fill(&mut runs, files);
            assert!(pieces(&fill(&mut runs, files)) <= most_pieces, "{files:?}");
        }
    }

    #[test]
    fn frequent_commits_and_files_that_follow_each_other_leave_no_gaps() {
        for (commit_every, file_bytes) in [(10, 1), (100, 30)] {
            let mut runs = Runs::default();
            for at in 0..CAPACITY {
                assert_eq!(runs.place(Some((at / file_bytes % 5) as u64), 1, CAPACITY), at..at + 1);
                assert!(at % commit_every > 0 || runs.give_up().is_empty());
            }
        }
    }

    #[test]
    fn commit_that_gives_runs_up_stops_them_for_a_while() {
        let mut runs = Runs::default();
        (0..56).for_each(|at| _ = runs.place(Some(at % 2 + 1), 1, CAPACITY));
        let gaps = runs.give_up();
        assert_eq!(runs.end_bytes - gaps.iter().map(Range::len).sum::<usize>(), 56);
        assert!(!gaps.is_empty());
        runs.start_over();
        assert_eq!(pieces(&fill(&mut runs, &[1, 2])), CAPACITY);
    }

    #[test]
    fn files_that_are_synced_at_any_interval_waste_under_a_fiftieth() {
        for commit_every in [20, 45, 100, 150, 700] {
            let (mut runs, mut lost_bytes) = (Runs::default(), 0);
            for at in 1..=100_000 {
                if runs.room_bytes(CAPACITY) == 0 {
                    runs.start_over();
                }
                runs.place(Some(at % 4 + 1), 1, CAPACITY);
                if at % commit_every == 0 {
                    lost_bytes += runs.give_up().iter().map(Range::len).sum::<usize>();
                }
            }
            assert!((1..2000).contains(&lost_bytes), "{commit_every}: {lost_bytes}");
        }
    }
}
