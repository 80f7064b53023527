//! Runs each stage of a test in a new process, by starting this binary again for that test alone.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{self, Command};
use std::{env, thread};

use crate::os::{self, Resource};
use crate::support::PATIENCE;

const STAGE: &str = "ANABRANCH_TEST_STAGE";
const ROOT: &str = "ANABRANCH_TEST_ROOT";
/// A status would not do: a filter that matches no test succeeds, and a double panic aborts.
const FINISHED: &str = "the stage ran to its end";

pub fn alone(test: impl Fn(&Path)) {
    in_stages(&[&test]);
}

/// Runs the stages in order, and gives each the same scratch directory. A test calls it once.
pub fn in_stages(stages: &[&dyn Fn(&Path)]) {
    if let (Ok(stage), Some(root)) = (env::var(STAGE), env::var_os(ROOT)) {
        // Longer than any wait inside the stage, which can say what it was waiting for.
        os::die_after(PATIENCE + PATIENCE / 4);
        stages[stage.parse::<usize>().unwrap()](root.as_ref());
        return println!("{FINISHED}");
    }
    let root = tempfile::tempdir().unwrap();
    (0..stages.len()).for_each(|stage| run(stage, root.path()));
}

/// Ends the stage with no destructor run, so that no database is closed.
pub fn crash() -> ! {
    println!("{FINISHED}");
    os::with_limit(Resource::CoreBytes, 0, || process::abort());
    unreachable!()
}

fn run(stage: usize, root: &Path) {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    let output = command.env(STAGE, stage.to_string()).env(ROOT, root).output().unwrap();
    let (status, stdout) = (output.status, String::from_utf8_lossy(&output.stdout));
    print!("{stdout}{}", String::from_utf8_lossy(&output.stderr));
    assert_ne!(status.signal(), Some(libc::SIGALRM), "stage {stage} hangs");
    let ended_well = status.success() || status.signal() == Some(libc::SIGABRT);
    assert!(ended_well && stdout.contains(FINISHED), "stage {stage} failed with {status}");
}
