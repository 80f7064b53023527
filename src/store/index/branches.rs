//! The inner nodes of the tree: which leaf a key belongs in, and which leaves a snapshot can skip.
//!
//! Nodes know their parents, so that no change compares keys or can be interrupted by a panic.

use std::mem;
use std::ops::Bound;

use crate::Timestamp;
use crate::prefetch::prefetch;

const MAX_CHILDREN: usize = if cfg!(anabranch_loom) { 2 } else { 64 };
const CACHED_NODES: usize = 64;

/// A leaf's number. Those of removed leaves are used again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LeafId(pub u32);

/// What a node knows of a child.
#[derive(Clone, Copy)]
pub(super) struct Link {
    /// A leaf's number or a branch's, by the level.
    pub child: u32,
    /// Of a leaf: changes whenever keys move in or out of it.
    pub shape: u32,
    /// No later snapshot shows any key below, and no later commit has written one.
    pub visible_until: Timestamp,
}

impl Link {
    pub fn leaf(self) -> LeafId {
        LeafId(self.child)
    }
}

pub(super) struct Branches<K> {
    nodes: Vec<Branch<K>>,
    unused: Vec<u32>,
    root: u32,
    /// By leaf.
    parents: Vec<u32>,
}

struct Branch<K> {
    parent: Option<u32>,
    has_leaves: bool,
    links: Vec<Link>,
    /// Each is the least key that belongs to the child after it.
    separators: Vec<K>,
}

/// A leaf, and the separator beyond it in the direction of the search, unless it is the last.
pub(super) type Found<'a, K> = Option<(Link, Option<&'a K>)>;

impl<K> Default for Branch<K> {
    fn default() -> Self {
        Self { parent: None, has_leaves: true, links: Vec::new(), separators: Vec::new() }
    }
}

impl<K: Ord> Branches<K> {
    /// The first leaf from `start` on that may matter to a snapshot at `st`.
    pub fn first_from(&self, start: Bound<&K>, st: Timestamp) -> Found<'_, K> {
        self.first_below(self.root, start, st)
    }

    fn first_below(&self, node: u32, start: Bound<&K>, st: Timestamp) -> Found<'_, K> {
        let Branch { has_leaves, links, separators, .. } = self.node_to_search(node);
        let first = match start {
            Bound::Included(key) | Bound::Excluded(key) => {
                separators.partition_point(|it| it <= key)
            }
            Bound::Unbounded => 0,
        };
        (first..links.len()).filter(|place| links[*place].visible_until >= st).find_map(|place| {
            let (link, edge) = match has_leaves {
                true => (links[place], None),
                false => self.first_below(links[place].child, start, st)?,
            };
            Some((link, edge.or(separators.get(place))))
        })
    }

    /// The last leaf up to `end` that may matter to a snapshot at `st`.
    pub fn last_until(&self, end: Bound<&K>, st: Timestamp) -> Found<'_, K> {
        self.last_below(self.root, end, st)
    }

    fn last_below(&self, node: u32, end: Bound<&K>, st: Timestamp) -> Found<'_, K> {
        let Branch { has_leaves, links, separators, .. } = self.node_to_search(node);
        let last = match end {
            Bound::Included(key) => separators.partition_point(|it| it <= key),
            Bound::Excluded(key) => separators.partition_point(|it| it < key),
            Bound::Unbounded => separators.len(),
        };
        (0..=last).rev().filter(|place| links[*place].visible_until >= st).find_map(|place| {
            let (link, edge) = match has_leaves {
                true => (links[place], None),
                false => self.last_below(links[place].child, end, st)?,
            };
            Some((link, edge.or(separators[..place].last())))
        })
    }
}

impl<K> Branches<K> {
    pub fn new(only_leaf: Link) -> Self {
        let root = Branch { links: vec![only_leaf], ..Branch::default() };
        let parents = vec![0; only_leaf.child as usize + 1];
        Self { nodes: vec![root], unused: Vec::new(), root: 0, parents }
    }

    /// The last separator that `is_before` holds for, and the first that it does not.
    pub fn separators_around(&self, is_before: &dyn Fn(&K) -> bool) -> (Option<&K>, Option<&K>) {
        let (mut branch, mut before, mut after) = (self.node(self.root), None, None);
        loop {
            let place = branch.separators.partition_point(is_before);
            before = branch.separators[..place].last().or(before);
            after = branch.separators.get(place).or(after);
            if branch.has_leaves {
                return (before, after);
            }
            branch = self.node(branch.links[place].child);
        }
    }

    fn node(&self, node: u32) -> &Branch<K> {
        &self.nodes[node as usize]
    }

    /// The lowest nodes are too many to stay in the cache.
    fn node_to_search(&self, node: u32) -> &Branch<K> {
        let branch = self.node(node);
        if branch.has_leaves && self.nodes.len() > CACHED_NODES {
            prefetch(&branch.separators[..]);
            prefetch(&branch.links[..]);
        }
        branch
    }

    fn node_mut(&mut self, node: u32) -> &mut Branch<K> {
        &mut self.nodes[node as usize]
    }

    fn place_in(&self, node: u32, child: u32) -> usize {
        let place = self.node(node).links.iter().position(|link| link.child == child);
        place.expect("a node is among its parent's children")
    }

    fn link_to(&self, node: u32) -> Link {
        let marks = self.node(node).links.iter().map(|link| link.visible_until);
        Link { child: node, shape: 0, visible_until: marks.max().unwrap_or_default() }
    }

    /// Brings the link to a leaf up to date.
    pub fn relink(&mut self, link: Link) {
        self.replace(self.parents[link.child as usize], link);
    }

    fn replace(&mut self, node: u32, link: Link) {
        let place = self.place_in(node, link.child);
        let before = mem::replace(&mut self.node_mut(node).links[place], link);
        if before.visible_until != link.visible_until {
            self.report_upward(node);
        }
    }

    fn report_upward(&mut self, node: u32) {
        if let Some(parent) = self.node(node).parent {
            self.replace(parent, self.link_to(node));
        }
    }

    /// Gives the keys from `separator` on, which were `left`'s, to the new leaf `right`.
    pub fn split(&mut self, left: Link, separator: K, right: Link) {
        self.add_child(self.parents[left.child as usize], left, separator, right);
    }

    fn add_child(&mut self, node: u32, left: Link, separator: K, right: Link) {
        let place = self.place_in(node, left.child);
        let branch = self.node_mut(node);
        branch.links[place] = left;
        branch.links.insert(place + 1, right);
        branch.separators.insert(place, separator);
        self.adopt(node, right);
        if self.node(node).links.len() > MAX_CHILDREN {
            self.split_branch(node);
        } else {
            self.report_upward(node);
        }
    }

    fn split_branch(&mut self, node: u32) {
        let left = self.node_mut(node);
        let links = left.links.split_off(left.links.len() / 2);
        let separators = left.separators.split_off(left.links.len());
        let separator = left.separators.pop().expect("a full branch has children to spare");
        let (parent, has_leaves) = (left.parent, left.has_leaves);
        let right = self.allocate(Branch { parent, has_leaves, links, separators });
        let (left, right) = (self.link_to(node), self.link_to(right));
        match parent {
            Some(parent) => self.add_child(parent, left, separator, right),
            None => {
                let (links, separators) = (vec![left, right], vec![separator]);
                self.root = self.allocate(Branch { parent, has_leaves: false, links, separators });
            }
        }
    }

    fn allocate(&mut self, branch: Branch<K>) -> u32 {
        let node = self.unused.pop().unwrap_or_else(|| {
            self.nodes.push(Branch::default());
            self.nodes.len() as u32 - 1
        });
        *self.node_mut(node) = branch;
        for place in 0..self.node(node).links.len() {
            self.adopt(node, self.node(node).links[place]);
        }
        node
    }

    fn adopt(&mut self, node: u32, Link { child, .. }: Link) {
        if self.node(node).has_leaves {
            self.parents.resize(self.parents.len().max(child as usize + 1), 0);
            self.parents[child as usize] = node;
        } else {
            self.node_mut(child).parent = Some(node);
        }
    }

    /// The leaf and a neighbour with the same parent, in order.
    pub fn pair_with(&self, leaf: LeafId) -> Option<[LeafId; 2]> {
        let node = self.parents[leaf.0 as usize];
        let first = self.place_in(node, leaf.0).saturating_sub(1);
        let pair = self.node(node).links.get(first..first + 2)?;
        Some([pair[0].leaf(), pair[1].leaf()])
    }

    /// Removes a leaf, unless it is the only one, and gives its interval to a neighbour: the one
    /// before it, if that has the same parent. Returns the separator between them.
    pub fn remove(&mut self, leaf: LeafId) -> Option<K> {
        let separator = self.remove_child(self.parents[leaf.0 as usize], leaf.0)?;
        while let Branch { has_leaves: false, links, .. } = self.node(self.root)
            && let [only] = links[..]
        {
            self.free(self.root);
            self.root = only.child;
            self.node_mut(only.child).parent = None;
        }
        Some(separator)
    }

    fn remove_child(&mut self, node: u32, child: u32) -> Option<K> {
        if self.node(node).links.len() == 1 {
            let separator = self.remove_child(self.node(node).parent?, node)?;
            self.free(node);
            return Some(separator);
        }
        let place = self.place_in(node, child);
        let branch = self.node_mut(node);
        branch.links.remove(place);
        let separator = branch.separators.remove(place.saturating_sub(1));
        self.report_upward(node);
        Some(separator)
    }

    /// It has one child at most, and so no separator.
    fn free(&mut self, node: u32) {
        *self.node_mut(node) = Branch::default();
        self.unused.push(node);
    }
}
