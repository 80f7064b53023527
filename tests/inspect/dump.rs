use std::collections::BTreeMap;

use anabranch::types::{
    Balance, Context, Counter, DataType, Lww, MultiValue, Refusal, Register, Set,
};
use anabranch::{Database, Isolation, Limit, Transaction};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

use crate::fixture::{Fixture, checkpoint, segment};
use crate::{BAD_INPUT, DAMAGED, DONE, assert_says, run};

fn parse(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn field(lines: &str, name: &str) -> Vec<u64> {
    parse(lines).iter().map(|line| line[name].as_u64().unwrap()).collect()
}

fn write(db: &Database, updates: impl FnMut(&mut Transaction) -> anabranch::Result<()>) {
    db.transact(Isolation::Causal, updates).unwrap();
}

#[test]
fn each_built_in_type_gives_the_value_that_a_reader_gets() {
    let data = Fixture::empty();
    let db = Database::open(&data.dir).unwrap();
    let sold = db.table::<u64, Counter>("sold").unwrap();
    let stock = db.table::<u64, Balance>("stock").unwrap();
    let owner = db.table::<u64, Register<String>>("owner").unwrap();
    let motto = db.table::<u64, Lww<String>>("motto").unwrap();
    let title = db.table::<u64, MultiValue<String>>("title").unwrap();
    write(&db, |tx| {
        tx.put(&stock, &1, 10)?;
        tx.put(&owner, &1, "Ada".to_owned())?;
        tx.put(&owner, &2, "soon gone".to_owned())
    });
    db.checkpoint().unwrap();
    for (mut tx, text) in [(db.begin(), "first"), (db.begin(), "second")] {
        tx.incr(&sold, &1, -2).unwrap();
        tx.incr(&stock, &1, -3).unwrap();
        tx.put(&motto, &1, text.to_owned()).unwrap();
        tx.put(&title, &1, text.to_owned()).unwrap();
        tx.commit().unwrap();
    }
    write(&db, |tx| tx.delete(&owner, &2));
    drop(db);

    let expected = r#"{"table":"sold","key":1,"value":-4}
{"table":"stock","key":1,"value":4}
{"table":"owner","key":1,"value":"Ada"}
{"table":"motto","key":1,"value":"second"}
{"table":"title","key":1,"value":["first","second"]}
"#;
    assert_eq!(run("dump", &data.dir, &[]).output(DONE), expected);
    let chosen = run("dump", &data.dir, &[&"--table", &"motto", &"--table", &"sold"]).output(DONE);
    assert_eq!(parse(&chosen), [0, 3].map(|line| parse(expected)[line].clone()));
    let records = run("dump", &data.dir, &[&"--records", &"--table", &"owner"]).output(DONE);
    let deletion = json!({
        "table": "owner", "key": 2, "st": 3, "ct": 3, "absent": true, "file": segment(1), "offset": 1591,
    });
    assert_eq!((parse(&records).len(), parse(&records).last()), (3, Some(&deletion)));
    let complaint = run("dump", &data.dir, &[&"--table", &"Sold"]).complaint(BAD_INPUT);
    assert_says(&complaint, r#"there is no table "Sold""#);
}

#[test]
fn sets_under_concurrent_edits_are_dumped_as_the_database_reads_them() {
    let data = Fixture::empty();
    let db = Database::open(&data.dir).unwrap();
    let tags = db.table::<u64, Set<i64>>("tags").unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut running: Vec<_> = (0..4).map(|_| db.begin()).collect();
    for step in 0..300 {
        let mut tx = running.swap_remove(rng.u8(..4).into());
        let (key, element) = (rng.u64(..6), rng.i64(-5..5));
        match rng.u8(..20) {
            0 => tx.delete(&tags, &key).unwrap(),
            1..8 => tx.remove(&tags, &key, element).unwrap(),
            _ => tx.add(&tags, &key, element).unwrap(),
        }
        tx.commit().unwrap();
        running.push(db.begin());
        if step == 150 {
            db.checkpoint().unwrap();
        }
    }
    let line = |key| {
        let members = db.snapshot().get(&tags, &key).unwrap()?;
        Some(json!({"table": "tags", "key": key, "value": members}))
    };
    let expected: Vec<_> = (0..6).filter_map(line).collect();
    drop(db);
    assert_eq!(parse(&run("dump", &data.dir, &[]).output(DONE)), expected);
    assert_says(&run("dump", &data.dir, &[&"--records"]).output(DONE), r#""effect":{"clear":"#);
}

#[derive(Clone, Serialize, Deserialize)]
struct Awkward {
    #[serde(serialize_with = "as_bytes")]
    bytes: Vec<u8>,
    by_number: BTreeMap<u8, bool>,
    lookalike: BTreeMap<String, String>,
    integers: (i64, i64, u64, i128, u128),
    floats: Vec<f64>,
    single: f32,
    nothing: (Option<u8>, ()),
    deep: Value,
}

fn as_bytes<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

#[test]
fn what_json_cannot_say_has_a_faithful_form() {
    let data = Fixture::empty();
    let db = Database::open(&data.dir).unwrap();
    let table = db.table::<u64, Register<Awkward>>("awkward").unwrap();
    let deep = (1..Limit::Nesting.max()).fold(json!(0), |inner, _| json!([inner]));
    let awkward = Awkward {
        bytes: vec![0, 0xab],
        by_number: [(1, true)].into(),
        lookalike: [("$int".to_owned(), "1".to_owned())].into(),
        integers: ((1 << 53) - 1, -(1 << 53), 1 << 53, i128::MIN, u128::MAX),
        floats: vec![1.0, f64::NAN, f64::INFINITY, f64::NEG_INFINITY],
        single: 0.5,
        nothing: (None, ()),
        deep: deep.clone(),
    };
    write(&db, |tx| tx.put(&table, &u64::MAX, awkward.clone()));
    drop(db);

    let int = |number: &dyn ToString| json!({"$int": number.to_string()});
    let value = json!({
        "bytes": {"$bytes": "00ab"},
        "by_number": {"$map": [[1, true]]},
        "lookalike": {"$map": [["$int", "1"]]},
        "integers": [
            9_007_199_254_740_991_u64,
            int(&"-9007199254740992"),
            int(&"9007199254740992"),
            int(&i128::MIN),
            int(&u128::MAX),
        ],
        "floats": [1.0, {"$float": "NaN"}, {"$float": "Infinity"}, {"$float": "-Infinity"}],
        "single": 0.5,
        "nothing": [null, null],
        "deep": deep,
    });
    let expected = json!({"table": "awkward", "key": int(&u64::MAX), "value": value});
    assert_eq!(parse(&run("dump", &data.dir, &[]).output(DONE)), [expected]);
}

/// A text that is appended to, and is journalled whole when it ends a sentence.
struct Diary;

impl DataType for Diary {
    const NAME: &'static str = "test.diary";
    const MERGES: bool = true;
    type Effect = String;
    type State = String;
    type Value = ();

    fn compose(earlier: &mut String, later: String) {
        earlier.push_str(&later);
    }

    fn apply(
        text: Option<&String>,
        more: String,
        _: &Context<'_, String>,
    ) -> Result<Option<String>, Refusal> {
        Ok(Some(text.cloned().unwrap_or_default() + &more))
    }

    fn value(_: &String) {}

    fn replayable(more: &String) -> bool {
        !more.ends_with('.')
    }
}

#[test]
fn a_user_defined_type_gives_its_stored_state_and_the_effects_since() {
    let data = Fixture::empty();
    let db = Database::open(&data.dir).unwrap();
    let diary = db.table::<u64, Diary>("diary").unwrap();
    for (key, text) in [(1, "Rain"), (1, " again."), (1, " Then"), (2, "Sun."), (3, "Fog")] {
        write(&db, |tx| tx.update(&diary, &key, text.to_owned()));
    }
    drop(db);
    let expected = r#"{"table":"diary","key":1,"state":"Rain again.","effects":[{"st":2,"ct":2,"effect":" Then"}]}
{"table":"diary","key":2,"state":"Sun."}
{"table":"diary","key":3,"effects":[{"st":4,"ct":4,"effect":"Fog"}]}
"#;
    assert_eq!(run("dump", &data.dir, &[]).output(DONE), expected);
}

#[test]
fn records_are_the_checkpoints_and_then_the_journals_in_commit_order() {
    let data = Fixture::checkpointed(5);
    let records = run("dump", &data.dir, &[&"--records"]).output(DONE);
    let files: Vec<_> = parse(&records).iter().map(|line| line["file"].clone()).collect();
    let runs = [(checkpoint(5), 6), (segment(0), 6), (segment(8), 4)];
    assert_eq!(files, runs.map(|(name, count)| vec![name; count]).concat());
    assert_eq!(field(&records, "ct")[6..], [5, 5, 6, 6, 7, 7, 8, 8, 9, 9]);
}

#[test]
fn damage_gives_no_values_and_only_the_records_before_it() {
    let data = Fixture::journal();
    data.corrupt(&segment(0), 2);
    assert_says(&run("dump", &data.dir, &[]).complaint(DAMAGED), "is corrupt at byte 1536");
    let records = run("dump", &data.dir, &[&"--records"]);
    assert_eq!((records.status, field(&records.stdout, "ct")), (DAMAGED, vec![0, 0, 1, 1]));
}

#[test]
fn keep_going_reads_the_files_after_the_damage_and_still_fails() {
    let data = Fixture::checkpointed(8);
    data.remove(&checkpoint(8));
    let ran = run("dump", &data.dir, &[&"--keep-going"]);
    assert_eq!((ran.status, field(&ran.stdout, "value")), (DAMAGED, vec![1, 1, 10]));
    assert_says(&ran.stderr, &format!("may be incomplete: {} is missing", checkpoint(8)));
}

#[test]
fn keep_going_loses_only_the_damaged_batches() {
    let data = Fixture::checkpointed(5);
    data.corrupt(&segment(0), 2);
    data.corrupt(&segment(0), 6);
    let ran = run("dump", &data.dir, &[&"--records", &"--keep-going"]);
    assert_eq!(ran.status, DAMAGED);
    assert_eq!(field(&ran.stdout, "ct")[6..], [5, 5, 7, 7, 8, 8, 9, 9]);
}
