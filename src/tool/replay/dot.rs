//! The dependency graph, in Graphviz's language.
//!
//! Each transaction and each lookup is a node. An edge comes from each of the latest commits that
//! are visible to it, so a node with several is a merge.

use std::collections::BTreeMap;

use super::history::{History, spell};
use super::play::Outcome;
use super::stamp::Stamp;
use crate::model::timestamp::{latest, visible};

struct Node<'a> {
    st: &'a Stamp,
    ct: Option<&'a Stamp>,
    label: Vec<String>,
    is_lookup: bool,
}

pub(super) fn graph(history: &History, outcomes: &[Outcome<'_>]) -> Vec<String> {
    let nodes = nodes(history, outcomes);
    let mut lines = vec!["digraph history {".to_owned(), "  rankdir=LR;".to_owned()];
    for (index, node) in nodes.iter().enumerate() {
        let escape = |line: &String| line.replace('\\', r"\\").replace('"', "\\\"");
        let label = node.label.iter().map(escape).collect::<Vec<_>>().join(r"\n");
        let look = match (node.is_lookup, node.ct) {
            (true, _) => "shape=ellipse",
            (false, Some(_)) => "shape=box",
            (false, None) => "shape=box, style=dashed",
        };
        lines.push(format!("  n{index} [{look}, label=\"{label}\"];"));
    }

    let commits: BTreeMap<_, _> = (0..)
        .zip(&nodes)
        .filter_map(|(index, node): (usize, _)| Some((node.ct?, (node.st, index))))
        .collect();
    for (to, node) in nodes.iter().enumerate() {
        let seen = commits.iter().filter(|(ct, _)| visible(**ct, node.st));
        let sources = latest(seen.map(|(ct, (st, index))| (*st, *ct, index)));
        lines.extend(sources.iter().rev().map(|from| format!("  n{from} -> n{to};")));
    }
    lines.push("}".to_owned());
    lines
}

/// The transactions in order of id, then the lookups.
fn nodes<'a>(history: &History, outcomes: &'a [Outcome<'_>]) -> Vec<Node<'a>> {
    let (mut txns, mut lookups) = (Vec::new(), Vec::new());
    for outcome in outcomes {
        let (id, line) = match outcome {
            Outcome::LookedUp { key, at, reading, .. } => {
                let label = vec![format!("lookup {key} {at} = {reading}")];
                lookups.push(Node { st: at, ct: None, label, is_lookup: true });
                continue;
            }
            Outcome::Waited => continue,
            Outcome::Began { id, st } => {
                let label = vec![history.name(*id).to_owned()];
                txns.push(Node { st, ct: None, label, is_lookup: false });
                (id, format!("begin {st}"))
            }
            Outcome::Updated { id, key, update } => match spell(update) {
                (verb, Some(operand)) => (id, format!("{verb} {key} {operand}")),
                (verb, None) => (id, format!("{verb} {key}")),
            },
            Outcome::Read { id, key, reading } => (id, format!("read {key} = {reading}")),
            Outcome::Committed { id, ct } => {
                txns[id.0].ct = Some(ct);
                (id, format!("commit {ct}"))
            }
            Outcome::Refused { id, why } => (id, format!("refused {why}")),
            Outcome::Aborted { id } => (id, "abort".to_owned()),
        };
        txns[id.0].label.push(line);
    }
    txns.extend(lookups);
    txns
}
