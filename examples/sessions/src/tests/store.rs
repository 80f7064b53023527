//! The parts of the store's contract that a client cannot bring about at will.

use tower_sessions::SessionStore;
use tower_sessions::cookie::time::{Duration, OffsetDateTime};
use tower_sessions::session::{Id, Record};

use super::Clock;
use crate::store::AnabranchStore;

fn open(clock: &Clock) -> AnabranchStore {
    AnabranchStore::open(&clock.builder().in_memory()).unwrap()
}

fn record(user: &str) -> Record {
    let expiry_date = OffsetDateTime::now_utc() + Duration::HOUR;
    Record { id: Id(7), data: [("user".into(), user.into())].into(), expiry_date }
}

#[tokio::test]
async fn a_session_whose_id_is_taken_gets_another() {
    let store = open(&Clock::new());
    let (mut first, mut second) = (record("ada"), record("bob"));
    store.create(&mut first).await.unwrap();
    store.create(&mut second).await.unwrap();
    assert_eq!(store.load(&Id(7)).await.unwrap(), Some(first));
    assert_eq!(store.load(&second.id).await.unwrap(), Some(second));
}

#[tokio::test]
async fn saving_moves_the_deadline_to_the_new_expiry_date() {
    let (clock, mut record) = (Clock::new(), record("ada"));
    let store = open(&clock);
    store.create(&mut record).await.unwrap();
    record.expiry_date += Duration::HOUR;
    store.save(&record).await.unwrap();

    clock.set(record.expiry_date - Duration::SECOND);
    assert_eq!(store.load(&record.id).await.unwrap().as_ref(), Some(&record));
    clock.set(record.expiry_date);
    assert_eq!(store.load(&record.id).await.unwrap(), None);
}

#[tokio::test]
async fn a_late_save_does_not_undo_a_logout() {
    let (store, mut record) = (open(&Clock::new()), record("ada"));
    store.create(&mut record).await.unwrap();
    store.delete(&record.id).await.unwrap();
    store.save(&record).await.unwrap();
    assert_eq!(store.load(&record.id).await.unwrap(), None);
}
