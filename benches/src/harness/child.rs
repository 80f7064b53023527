//! A fresh process that works in one directory, and exchanges lines of JSON with its parent.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The suite that a child serves.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Role {
    Large,
    Truncation,
}

/// The parent's end. Dropping it kills the child, and leaves the directory.
pub struct Child {
    process: process::Child,
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
}

impl Child {
    pub fn spawn(role: Role, dir: &Path) -> Result<Self> {
        let role = role.to_possible_value().context("the role has no name")?;
        let mut process = Command::new(std::env::current_exe()?)
            .args(["child", role.get_name(), "--"])
            .arg(dir)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // So that it outlives a Ctrl-C, and can clean up.
            .process_group(0)
            .spawn()?;
        let pipes = process.stdin.take().zip(process.stdout.take());
        let (requests, replies) = pipes.context("the child has no pipes")?;
        Ok(Self { process, requests, replies: BufReader::new(replies) })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &impl Serialize) -> Result<T> {
        let mut reply = String::new();
        let sent = writeln!(self.requests, "{}", serde_json::to_string(request)?);
        if sent.is_err() || self.replies.read_line(&mut reply)? == 0 {
            bail!("its process ended with {}", self.process.wait()?);
        }
        Ok(serde_json::from_str(&reply)?)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Err(error) = self.process.kill().and_then(|()| self.process.wait()) {
            eprintln!("warning: cannot end process {}: {error}", self.id());
        }
    }
}

/// The child's end.
pub struct Parent(Receiver<String>);

impl Parent {
    /// Runs `serve` as the child. Its input ends only if the parent was killed. It then removes
    /// `dir`, which may hold many gigabytes, and exits.
    pub fn attend(dir: &Path, serve: fn(&Self, &Path) -> Result<()>) -> Result<()> {
        const REMOVAL_ATTEMPTS: usize = 10;
        const GRACE: Duration = Duration::from_secs(1);
        let (sender, requests) = mpsc::channel();
        let scratch = dir.to_owned();
        let listener = thread::spawn(move || {
            let lines = io::stdin().lines().map_while(Result::ok);
            let heard = lines.map_while(|line| sender.send(line).ok()).count();
            drop(sender);
            // The engine may be creating files meanwhile.
            if heard > 0 && !(0..REMOVAL_ATTEMPTS).any(|_| fs::remove_dir_all(&scratch).is_ok()) {
                eprintln!("warning: cannot remove {}", scratch.display());
            }
            process::exit(1);
        });
        let parent = Self(requests);
        let outcome = serve(&parent, dir);
        // An error that came of the parent's death must not cut the removal short.
        if parent.0.recv_timeout(GRACE) == Err(RecvTimeoutError::Disconnected) {
            drop(listener.join());
        }
        outcome
    }

    pub fn request<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(serde_json::from_str(&self.0.recv()?)?)
    }

    pub fn reply(&self, reply: &impl Serialize) -> Result<()> {
        Ok(writeln!(io::stdout(), "{}", serde_json::to_string(reply)?)?)
    }
}
