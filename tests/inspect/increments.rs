use crate::fixture::{Fixture, checkpoint, commits_in, increment};
use crate::{DAMAGED, DONE, PARTLY_SALVAGED, assert_line, assert_says, run};

#[test]
fn info_verify_dump_and_backup_read_every_layer() {
    let data = Fixture::layered();
    let layers = [checkpoint(60), increment(60, 72), increment(72, 73)];
    let bytes: usize = layers.iter().map(|layer| data.size(layer)).sum();
    let info = run("info", &data.dir, &[]).output(DONE);
    assert_says(
        &info.replace(',', ""),
        &format!("{bytes} bytes at timestamp 73 with 2 increments"),
    );

    let verified = run("verify", &data.dir, &[]).output(DONE);
    for layer in layers {
        assert_line(&verified, &format!("{layer} {} ok", data.size(&layer)));
    }
    assert_eq!(run("dump", &data.dir, &[]).output(DONE).lines().count(), 75 + 1);
    run("backup", &data.dir, &[&data.copy]).output(DONE);
    assert_eq!(commits_in(&data.copy), 75);
}

#[test]
fn verify_reports_each_damaged_layer() {
    let data = Fixture::layered();
    data.corrupt(&checkpoint(60), 0);
    data.remove(&increment(72, 73));
    let verified = run("verify", &data.dir, &[]).output(DAMAGED);
    let is_ok =
        |name: String| verified.lines().any(|it| it.starts_with(&name) && it.ends_with(" ok"));
    assert_eq!(
        [checkpoint(60), increment(60, 72), increment(72, 73)].map(is_ok),
        [false, true, false]
    );
}

#[test]
fn salvage_falls_back_to_the_layers_before_a_damaged_increment() {
    for (damaged, commits) in [(increment(60, 72), 60), (increment(72, 73), 72)] {
        let data = Fixture::layered();
        data.corrupt(&damaged, 0);
        let report = run("salvage", &data.dir, &[&data.copy]).output(PARTLY_SALVAGED);
        assert_says(&report, &format!("the commits at timestamps {commits} to 74"));
        assert_eq!(commits_in(&data.copy), commits, "{report}");
    }
}
