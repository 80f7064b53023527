//! When the journal store checkpoints, and which layers it then rewrites.
//!
//! A checkpoint merges the journal with the newest few layers, or with all. It copies what is live in
//! them and frees the rest. Two rules choose how far back it reaches, and so bound both costs:
//!
//! - It is due once it would free as much as it copies, and reaches to where the gain is largest. So the
//!   files are at most half garbage, and each byte copied is paid for by one that is never written again.
//! - It also takes a layer that is no larger than all the newer ones together. So there are only
//!   logarithmically many, and a row is copied for this reason only as its layer doubles.

/// What a layer, or the journal, holds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub size_bytes: u64,
    pub live_bytes: u64,
    /// Of deletions and renewals. They are copied too, unless every layer is merged.
    pub overlay_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Plan {
    /// How many of the oldest stay as they are.
    pub kept_layers: usize,
    pub copied_bytes: u64,
    /// How many bytes it frees for each that it must copy, rounded down, or 0 if it frees too little.
    pub payoff: u64,
}

impl Plan {
    /// `layers` are oldest first. One of up to `small_bytes` is not worth a file of its own, and less
    /// garbage than that is not worth a checkpoint.
    pub fn choose(layers: &[Usage], journal: Usage, small_bytes: u64) -> Self {
        let merged = |kept: usize| layers[kept..].iter().chain([&journal]);
        let copied = |kept: usize| -> u64 {
            let overlay = |usage: &Usage| if kept == 0 { 0 } else { usage.overlay_bytes };
            merged(kept).map(|usage| usage.live_bytes + overlay(usage)).sum()
        };
        let freed =
            |kept| merged(kept).map(|it| it.size_bytes).sum::<u64>().saturating_sub(copied(kept));
        let gain = |kept: &usize| i128::from(freed(*kept)) - i128::from(copied(*kept));
        let best = (0..=layers.len()).rev().max_by_key(gain).unwrap_or(0);

        let is_minor = |place: &usize| {
            let Usage { live_bytes, overlay_bytes, .. } = layers[*place];
            live_bytes + overlay_bytes <= small_bytes.max(copied(place + 1))
        };
        let kept_layers = (0..best).find(is_minor).unwrap_or(best);
        let payoff = if freed(best) < small_bytes { 0 } else { freed(best) / copied(best).max(1) };
        Self { kept_layers, copied_bytes: copied(kept_layers), payoff }
    }
}

#[cfg(all(test, not(anabranch_loom)))]
mod tests {
    use super::{Plan, Usage};

    const SMALL: u64 = 10;

    fn usage(size_bytes: u64, live_bytes: u64) -> Usage {
        Usage { size_bytes, live_bytes, overlay_bytes: 0 }
    }

    #[test]
    fn a_journal_that_is_mostly_live_is_left_where_it_is() {
        assert_eq!(Plan::choose(&[], usage(1000, 501), SMALL).payoff, 0);
        assert_eq!(Plan::choose(&[], usage(1000, 500), SMALL).payoff, 1);
    }

    #[test]
    fn hot_keys_do_not_have_an_idle_layer_rewritten_although_they_could_pay_for_it() {
        let plan = Plan::choose(&[usage(100, 100), usage(20, 0)], usage(1000, 20), SMALL);
        assert_eq!((plan.kept_layers, plan.copied_bytes), (1, 20));
    }

    #[test]
    fn garbage_in_a_layer_and_in_the_journal_adds_up() {
        let plan = Plan::choose(&[usage(1000, 370)], usage(1000, 630), SMALL);
        assert_eq!(plan, Plan { kept_layers: 0, copied_bytes: 1000, payoff: 1 });
    }

    #[test]
    fn deletions_are_garbage_only_to_a_whole_checkpoint() {
        let plan = |overlay_bytes| {
            let deletions = Usage { size_bytes: overlay_bytes, live_bytes: 0, overlay_bytes };
            let plan = Plan::choose(&[usage(1000, 1000), deletions], usage(0, 0), SMALL);
            (plan.kept_layers, plan.payoff)
        };
        assert_eq!([plan(999), plan(1000)], [(2, 0), (0, 1)]);
    }

    #[test]
    fn checkpoints_of_a_growing_table_keep_few_layers_and_copy_each_row_few_times() {
        let (mut layers, mut copied_bytes) = (Vec::new(), 0);
        for _ in 0..1024 {
            let plan = Plan::choose(&layers, usage(100, 100), SMALL);
            layers.truncate(plan.kept_layers);
            layers.push(usage(plan.copied_bytes, plan.copied_bytes));
            copied_bytes += plan.copied_bytes;
            assert!(layers.len() <= 10);
        }
        assert!(copied_bytes <= 6 * 1024 * 100, "{copied_bytes}");
    }
}
