//! Which rows `dump` prints and `info` counts: by key, and by deadline.

use std::time::{Duration, SystemTime};

use anabranch::Database;
use anabranch::types::{Counter, Set};
use serde_json::Value;

use crate::fixture::Fixture;
use crate::{DONE, run};

/// The last second of February 2100, which is not a leap year.
const FUTURE: u64 = 4_107_542_399;
/// The leap day of 2000.
const PAST: u64 = 951_782_400;

fn at(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
}

fn rows_counted(data: &Fixture, table: &str) -> usize {
    let info = run("info", &data.dir, &[]).output(DONE);
    let line = info.lines().find(|line| line.starts_with(table)).unwrap();
    line.split_whitespace().last().unwrap().parse().unwrap()
}

#[test]
fn overdue_rows_are_neither_printed_nor_counted() {
    let data = Fixture::empty();
    let db = Database::builder().wall_clock(|| at(1)).open(&data.dir).unwrap();
    let hits = db.table::<u64, Counter>("hits").unwrap();
    let tags = db.table::<u64, Set<u64>>("tags").unwrap();
    db.write(|tx| {
        for key in 0..5 {
            tx.incr(&hits, &key, 1)?;
            tx.expire_at(&hits, &key, at(PAST))?;
        }
        (0..3).try_for_each(|key| tx.add(&tags, &key, 1))
    })
    .unwrap();
    db.write(|tx| {
        tx.expire_at(&hits, &1, at(FUTURE) + Duration::from_nanos(5))?;
        tx.persist(&hits, &2)?;
        tx.put(&hits, &3, 7)?;
        tx.delete(&hits, &4)?;
        tx.expire_at(&tags, &0, at(PAST))?;
        tx.add(&tags, &1, 2)?;
        tx.expire_at(&tags, &1, at(FUTURE + 1))
    })
    .unwrap();
    drop(db);

    let records = run("dump", &data.dir, &[&"--records", &"--table", &"hits", &"--key", &"2"]);
    let records = records.output(DONE);
    let deadline = |line| serde_json::from_str::<Value>(line).unwrap().get("deadline").cloned();
    let deadlines: Vec<_> = records.lines().map(deadline).collect();
    assert_eq!(deadlines, [Some("2000-02-29T00:00:00.000000000Z".into()), None]);

    let expected = r#"{"table":"hits","key":1,"value":1,"deadline":"2100-02-28T23:59:59.000000005Z"}
{"table":"hits","key":2,"value":1}
{"table":"hits","key":3,"value":7}
{"table":"tags","key":1,"value":[1,2],"deadline":"2100-03-01T00:00:00.000000000Z"}
{"table":"tags","key":2,"value":[1]}
"#;
    for _ in ["in the journal", "in a checkpoint"] {
        assert_eq!(run("dump", &data.dir, &[]).output(DONE), expected);
        assert_eq!([rows_counted(&data, "hits"), rows_counted(&data, "tags")], [3, 2]);
        Database::builder().wall_clock(|| at(1)).open(&data.dir).unwrap().checkpoint().unwrap();
    }
}

#[test]
fn a_key_is_named_as_it_is_printed_or_as_bare_text() {
    let data = Fixture::empty();
    let db = Database::open(&data.dir).unwrap();
    let names = db.table::<String, Counter>("names").unwrap();
    let numbers = db.table::<i64, Counter>("numbers").unwrap();
    let pairs = db.table::<(String, u8), Counter>("pairs").unwrap();
    db.write(|tx| {
        tx.put(&names, "kettle", 1)?;
        tx.put(&names, "17", 2)?;
        tx.put(&numbers, &17, 3)?;
        tx.put(&numbers, &-4, 4)?;
        tx.put(&numbers, &i64::MAX, 5)?;
        tx.put(&pairs, &("a".to_owned(), 1), 6)
    })
    .unwrap();

    let cases: [(&str, &[i64]); 9] = [
        ("kettle", &[1]),
        (r#""kettle""#, &[1]),
        ("17", &[2, 3]),
        (r#""17""#, &[2]),
        ("-4", &[4]),
        ("9223372036854775807", &[5]),
        (r#"{"$int":"9223372036854775807"}"#, &[5]),
        (r#"["a", 1]"#, &[6]),
        ("[teapot", &[]),
    ];
    for (key, expected) in cases {
        let lines = run("dump", &data.dir, &[&"--live", &"--key", &key]).output(DONE);
        let value = |line| serde_json::from_str::<Value>(line).unwrap()["value"].as_i64().unwrap();
        assert_eq!(lines.lines().map(value).collect::<Vec<_>>(), expected, "{key}");
    }
}
