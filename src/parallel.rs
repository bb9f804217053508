//! Spreading work over the cores, with results that do not depend on how many there are.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Beyond this many threads, the one that gathers the results is the limit.
const MAX_THREADS: usize = 8;

/// The results of `work` for all `items`, in their order. The calling thread first does `meanwhile`
/// and then joins in. Each thread has its own scratch space `S`. No thread is started unless the
/// work `is_large`.
pub fn map<T: Sync, R: Send, S: Default>(
    items: &[T],
    is_large: bool,
    work: impl Fn(&T, &mut S) -> R + Sync,
    meanwhile: impl FnOnce(),
) -> Vec<R> {
    static CORES: OnceLock<usize> = OnceLock::new();
    let cores =
        || *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from));
    let threads =
        if is_large && items.len() > 1 { cores().min(MAX_THREADS).min(items.len()) } else { 1 };
    let next = AtomicUsize::new(0);
    let take_share = || {
        let (mut scratch, mut results) = (S::default(), Vec::new());
        loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(item) = items.get(index) else { return results };
            results.push((index, work(item, &mut scratch)));
        }
    };
    let mut all = std::thread::scope(|scope| {
        // If the system refuses a thread, the others do its share.
        let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, take_share).ok();
        let helpers: Vec<_> = (1..threads).filter_map(spawn).collect();
        meanwhile();
        let mut all = take_share();
        for helper in helpers {
            all.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        all
    });
    all.sort_unstable_by_key(|&(index, _)| index);
    all.into_iter().map(|(_, result)| result).collect()
}

/// [`map`], for work that needs no scratch space and is always worth a thread.
pub fn map_each<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    map(items, true, |item, _: &mut ()| work(item), || ())
}

#[cfg(test)]
mod tests {
    #[test]
    fn results_keep_the_order_of_the_items() {
        let (items, mut was_called): (Vec<u32>, _) = ((0..5000).collect(), false);
        let doubled = super::map(&items, true, |item, _: &mut ()| 2 * item, || was_called = true);
        assert!(was_called && doubled.into_iter().eq((0..10_000).step_by(2)));
    }
}
