//! A tower-sessions store. It needs no task to delete expired sessions: the database does that.

use anabranch::types::Lww;
use anabranch::{Database, Error, Table};
use async_trait::async_trait;
use tower_sessions::session::{Id, Record};
use tower_sessions::{SessionStore, session_store};

#[derive(Clone, Debug)]
pub struct AnabranchStore {
    db: Database,
    sessions: Table<Id, Lww<Record>>,
}

impl AnabranchStore {
    pub fn open(db: &Database) -> anabranch::Result<Self> {
        Ok(Self { db: db.clone(), sessions: db.table("sessions")? })
    }
}

#[async_trait]
impl SessionStore for AnabranchStore {
    async fn create(&self, record: &mut Record) -> session_store::Result<()> {
        loop {
            let created = self.db.write_async(|tx| {
                tx.insert(&self.sessions, &record.id, record.clone())?;
                tx.expire_at(&self.sessions, &record.id, record.expiry_date.into())
            });
            match created.await {
                Err(Error::Exists { .. }) => record.id = Id::default(),
                outcome => return outcome.map_err(store_error),
            }
        }
    }

    /// A session that has ended stays ended, or a request that was under way could undo a logout.
    async fn save(&self, record: &Record) -> session_store::Result<()> {
        let saved = self.db.write_async(|tx| {
            tx.modify(&self.sessions, &record.id, |old| old.map(|_| record.clone()))?;
            tx.expire_at(&self.sessions, &record.id, record.expiry_date.into())
        });
        saved.await.map_err(store_error)
    }

    /// A snapshot shows no key past its deadline. It reads from memory, so there is nothing to await.
    async fn load(&self, id: &Id) -> session_store::Result<Option<Record>> {
        self.db.snapshot().get(&self.sessions, id).map_err(store_error)
    }

    async fn delete(&self, id: &Id) -> session_store::Result<()> {
        self.db.write_async(|tx| tx.delete(&self.sessions, id)).await.map_err(store_error)
    }
}

/// The database's messages name no key, so no session id reaches a log.
fn store_error(error: Error) -> session_store::Error {
    match error {
        Error::Encode { .. } => session_store::Error::Encode(error.to_string()),
        Error::Decode { .. } => session_store::Error::Decode(error.to_string()),
        _ => session_store::Error::Backend(error.to_string()),
    }
}
