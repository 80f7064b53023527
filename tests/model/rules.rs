//! A rule whose premises do not hold says which, and changes nothing.

use anabranch::model::{
    DataType, Error, Isolation, JournalStore, Model, Premise, Refusal, TxnId, Update,
};

type Subject = Model<JournalStore<u64>>;

const RUNNING: TxnId = TxnId(0);
const COMMITTED: TxnId = TxnId(1);
const ABORTED: TxnId = TxnId(2);

#[track_caller]
fn assert_does_not_fire<T>(expected: Error, rule: impl FnOnce(&mut Subject) -> Result<T, Error>) {
    let keys = [("used", DataType::Balance), ("unused", DataType::Counter)];
    let mut model = Subject::new(Premise::Strong, keys);
    for id in [RUNNING, COMMITTED, ABORTED] {
        model.begin(id, 5, Isolation::Causal).unwrap();
        model.init_key(id, "used").unwrap();
    }
    model.update(RUNNING, "used", Update::Incr(-1)).unwrap();
    model.commit(COMMITTED, 6).unwrap();
    model.abort(ABORTED).unwrap();
    model.lookup("unused", 8).unwrap();
    model.advance_to(50);

    let before = model.clone();
    assert_eq!(rule(&mut model).err(), Some(expected));
    assert_eq!(model, before);
}

#[test]
fn begin_needs_a_fresh_id() {
    for id in [RUNNING, COMMITTED, ABORTED] {
        assert_does_not_fire(Error::IdNotFresh, |model| model.begin(id, 9, Isolation::Causal));
    }
}

#[test]
fn begin_needs_a_time_no_later_than_the_present_or_an_unseen_commit() {
    for (st, time) in [(7, 51), (6, 1)] {
        assert_does_not_fire(Error::TimeTooLate, |model| {
            model.begin_timed(TxnId(9), st, Isolation::Causal, Some(time))
        });
    }
}

#[test]
fn only_a_key_with_deadlines_needs_its_commits_in_order() {
    let inversion = Err(Error::Refused(Refusal::Inversion));
    let (incr, expire) = (Update::Incr(1), Update::Expire(5));
    for (updates, expected) in [
        ([vec![&incr], vec![&incr]], Ok(())),
        ([vec![&incr, &expire], vec![&incr]], inversion),
        ([vec![&incr], vec![&expire]], inversion),
    ] {
        let mut model = Subject::new(Premise::Strong, [("key", DataType::Counter)]);
        for (id, updates) in (0..).map(TxnId).zip(updates) {
            model.begin(id, 0, Isolation::Causal).unwrap();
            model.init_key(id, "key").unwrap();
            updates.into_iter().for_each(|it| model.update(id, "key", it.clone()).unwrap());
        }
        model.commit(TxnId(0), 10).unwrap();
        assert_eq!(model.commit(TxnId(1), 5), expected);
    }
}

#[test]
fn the_other_rules_need_a_running_transaction() {
    for id in [COMMITTED, ABORTED, TxnId(9)] {
        assert_does_not_fire(Error::NotRunning, |model| model.init_key(id, "unused"));
        assert_does_not_fire(Error::NotRunning, |model| model.read(id, "used"));
        assert_does_not_fire(Error::NotRunning, |model| model.update(id, "used", Update::Delete));
        assert_does_not_fire(Error::NotRunning, |model| model.deadline(id, "used"));
        assert_does_not_fire(Error::NotRunning, |model| model.guard(id, "used"));
        assert_does_not_fire(Error::NotRunning, |model| model.abort(id));
        assert_does_not_fire(Error::NotRunning, |model| model.commit(id, 9));
    }
}

#[test]
fn init_key_fires_once_and_before_any_use_of_a_declared_key() {
    assert_does_not_fire(Error::AlreadyInitialised, |model| model.init_key(RUNNING, "used"));
    assert_does_not_fire(Error::UnknownKey, |model| model.init_key(RUNNING, "other"));
    assert_does_not_fire(Error::NotInitialised, |model| model.read(RUNNING, "unused"));
    assert_does_not_fire(Error::NotInitialised, |m| m.update(RUNNING, "unused", Update::Delete));
}

#[test]
fn an_update_must_suit_its_key() {
    assert_does_not_fire(Error::WrongType, |m| m.update(RUNNING, "used", Update::Add("x".into())));
}

#[test]
fn a_refused_commit_gives_the_first_reason_that_applies() {
    use Refusal::{BeforeSnapshot, Duplicate, Insufficient, Inversion};
    for (ct, why) in [(4, BeforeSnapshot), (6, Duplicate), (7, Inversion), (8, Insufficient)] {
        assert_does_not_fire(Error::Refused(why), |model| model.commit(RUNNING, ct));
    }
}
