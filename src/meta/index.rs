//! The `redb` database that holds all metadata up to the last checkpoint.
//!
//! After any I/O error `redb` refuses all further work, so the database is then opened again from
//! the last published root. One unreadable page thus costs only the keys below it.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{ArcRwLockReadGuard, Mutex, RawRwLock, RwLock};
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::backend::{Backend, Draft};
use super::key::{Span, Suffix, decode};
use super::overlay::Layer;
use super::pages::{PageSet, Pages};
use crate::error::{Error, Result};
use crate::wire::Wire;

type Bytes = &'static [u8];
const TABLE: TableDefinition<Bytes, Bytes> = TableDefinition::new("pbfs");

const SMALL_CACHE_BYTES: usize = 1 << 20;
const CHECKPOINT_ATTEMPTS: usize = 3;

pub(super) struct Session {
    database: Database,
    draft: Arc<Draft>,
}

impl Session {
    fn open(pages: &Arc<Pages>, cache_bytes: usize, writes: bool) -> Result<Session> {
        let draft = Arc::new(Draft::new(pages.clone(), writes));
        let mut builder = Database::builder();
        builder
            .set_cache_size(cache_bytes)
            .set_repair_callback(|_| log::debug!("the index is being walked in full"));
        let database =
            builder.create_with_backend(Backend(draft.clone())).map_err(|error| explain(&draft, error))?;
        Ok(Session { database, draft })
    }

    fn has_failed(&self) -> bool {
        self.draft.failure.lock().is_some()
    }

    fn snapshot(&self) -> Result<ReadOnlyTable<Bytes, Bytes>> {
        let open = || -> Result<_, redb::Error> { Ok(self.database.begin_read()?.open_table(TABLE)?) };
        open().map_err(|error| explain(&self.draft, error))
    }

    fn commit(&self, layers: &[&Layer]) -> Result<()> {
        let write = || -> Result<(), redb::Error> {
            let mut transaction = self.database.begin_write()?;
            // The next mount then finds the allocator's state, and need not walk the whole tree.
            transaction.set_quick_repair(true);
            let mut table = transaction.open_table(TABLE)?;
            for (key, change) in layers.iter().flat_map(|layer| &layer.changes) {
                match change {
                    Some(value) => drop(table.insert(&**key, &**value)?),
                    None => drop(table.remove(&**key)?),
                }
            }
            drop(table);
            Ok(transaction.commit()?)
        };
        write().map_err(|error| explain(&self.draft, error))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // What `redb` writes as it closes is of no use, and must not reach a disk after the locks are gone.
        self.draft.writes.store(false, SeqCst);
    }
}

fn explain(draft: &Draft, error: impl std::fmt::Display) -> Error {
    draft
        .failure
        .lock()
        .get_or_insert_with(|| Error::Damaged(format!("the metadata index is unusable: {error}")))
        .clone()
}

struct Open {
    /// It also pins the last commit during a checkpoint. Otherwise `redb` would follow that with one
    /// that is not durable, whose pages any reader might write out.
    table: ReadOnlyTable<Bytes, Bytes>,
    session: Arc<Session>,
}

impl Open {
    fn new(session: Arc<Session>) -> Result<Open> {
        Ok(Open { table: session.snapshot()?, session })
    }
}

pub(crate) struct Index {
    pub(super) pages: Arc<Pages>,
    cache_bytes: usize,
    /// Readers hold the inner lock, so that whoever replaces it can wait for them and hold up no new one.
    open: RwLock<Arc<RwLock<Open>>>,
    /// Held while a session writes or is replaced, so that only one ever changes the pages.
    writing: Mutex<()>,
}

impl Index {
    /// Writes a new index that holds `first`.
    pub(super) fn create(pages: Pages, first: &[&Layer]) -> Result<()> {
        Session::open(&Arc::new(pages), SMALL_CACHE_BYTES, true)?.commit(first)
    }

    pub(super) fn open(pages: Pages, cache_bytes: usize) -> Result<Index> {
        let pages = Arc::new(pages);
        let session = Arc::new(Session::open(&pages, cache_bytes, false)?);
        let open = RwLock::new(Arc::new(RwLock::new(Open::new(session)?)));
        Ok(Index { pages, cache_bytes, open, writing: Mutex::new(()) })
    }

    /// The caller holds `writing`.
    fn reopen(&self, writes: bool) -> Result<Arc<Session>> {
        self.current().session.draft.writes.store(false, SeqCst);
        let session = Arc::new(Session::open(&self.pages, self.cache_bytes, writes)?);
        self.show(session.clone())?;
        Ok(session)
    }

    fn show(&self, session: Arc<Session>) -> Result<()> {
        let open = Arc::new(RwLock::new(Open::new(session)?));
        let old = std::mem::replace(&mut *self.open.write(), open);
        // The next checkpoint may write over the pages that they read.
        drop(old.write());
        Ok(())
    }

    fn current(&self) -> ArcRwLockReadGuard<RawRwLock, Open> {
        self.open.read().read_arc()
    }

    fn with_table<T>(&self, action: impl Fn(&Open) -> Result<T>) -> Result<T> {
        let open = self.current();
        if !open.session.has_failed() {
            let result = action(&open);
            if result.is_ok() || !open.session.has_failed() {
                return result;
            }
        }
        drop(open);
        // A checkpoint opens the database again by itself, and may then take minutes.
        if let Some(_writing) = self.writing.try_lock()
            && self.current().session.has_failed()
        {
            self.reopen(false)?;
        }
        // The failure may have been another thread's. In a session of its own, it cannot be again.
        action(&Open::new(Arc::new(Session::open(&self.pages, SMALL_CACHE_BYTES, false)?))?)
    }

    pub(super) fn get<T>(&self, key: &[u8], parse: impl Fn(Option<&[u8]>) -> Result<T>) -> Result<T> {
        self.with_table(|open| {
            let value = open.table.get(key).map_err(|error| explain(&open.session.draft, error))?;
            parse(value.as_ref().map(|value| value.value()))
        })
    }

    /// The first `count` entries of a span. A malformed value is an error only for whoever gets to see it.
    pub(super) fn entries<V: Wire>(&self, span: &Span<V>, count: usize) -> Result<Vec<(Suffix, Result<V>)>> {
        self.with_table(|open| {
            let read = || -> Result<_, redb::Error> {
                let mut range =
                    open.table.range((Bound::Included(&*span.start), Bound::Excluded(&*span.end)))?;
                let mut found = Vec::new();
                for entry in
                    std::iter::from_fn(|| if span.reverse { range.next_back() } else { range.next() })
                        .take(count)
                {
                    let (key, value) = entry?;
                    found.push((
                        Suffix(key.value()[span.prefix_len..].to_vec()),
                        decode(key.value(), value.value()),
                    ));
                }
                Ok(found)
            };
            read().map_err(|error| explain(&open.session.draft, error))
        })
    }

    /// Makes the changes durable in the index on every replica.
    pub(super) fn fold_in(&self, layers: &[&Layer]) -> Result<()> {
        let _writing = self.writing.lock();
        let mut attempts = 1;
        loop {
            let current = self.current().session.clone();
            let usable =
                current.draft.writes.load(SeqCst) && current.draft.is_unbroken() && !current.has_failed();
            // Opening it for writing writes pages too.
            let session = if usable {
                current
            } else {
                self.reopen(true).inspect_err(|_| self.pages.abandon_draft())?
            };
            match session.commit(layers).inspect_err(|_| self.pages.abandon_draft()) {
                Err(_) if !session.draft.is_unbroken() => self.pages.epochs.settle()?,
                // A reader may have met the damage, on a page that this does not need.
                Err(Error::Damaged(_)) if attempts < CHECKPOINT_ATTEMPTS => attempts += 1,
                result => return result.and_then(|()| self.show(session)),
            }
        }
    }

    /// Fails if the database needs one of these pages. Checkpoints may go on meanwhile.
    pub(super) fn check_unused(&self, lost: PageSet, proceed: &dyn Fn() -> Result<()>) -> Result<()> {
        let (lost, mut last_key) = (Arc::new(lost), Vec::new());
        loop {
            let pages = Arc::new(self.pages.without(lost.clone()));
            match walk(&pages, &mut last_key, proceed) {
                // Pages of an older root are written over.
                Err(Error::Damaged(_)) if pages.root().generation != self.pages.root().generation => {}
                result => return result,
            }
        }
    }
}

/// Reads every key from `last_key` on, and leaves it at the last one that was read.
fn walk(pages: &Arc<Pages>, last_key: &mut Vec<u8>, proceed: &dyn Fn() -> Result<()>) -> Result<()> {
    let session = Session::open(pages, SMALL_CACHE_BYTES, false)?;
    let (table, first) = (session.snapshot()?, last_key.clone());
    for entry in table.range(&*first..).map_err(|error| explain(&session.draft, error))? {
        entry.map_err(|error| explain(&session.draft, error))?.0.value().clone_into(last_key);
        proceed()?;
    }
    Ok(())
}
