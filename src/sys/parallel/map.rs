//! The same work for each of a list of items.

use super::queue::with_queue;

/// The results of `work` for all `items`, in their order. No thread is started unless the work
/// `is_large`.
pub fn map<T: Sync, R: Send>(items: &[T], is_large: bool, work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let work = |item: &T, _: &mut ()| work(item);
    with_queue(is_large && items.len() > 1, work, |queue| {
        for item in items {
            queue.push(item);
        }
        std::iter::from_fn(|| queue.pop()).collect()
    })
}

/// [`map`], for work that is always worth a thread.
pub fn map_each<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    map(items, true, work)
}

#[cfg(test)]
mod tests {
    #[test]
    fn results_keep_the_order_of_the_items() {
        let items: Vec<u32> = (0..5000).collect();
        assert!(super::map_each(&items, |item| 2 * item).into_iter().eq((0..10_000).step_by(2)));
    }

    #[test]
    #[should_panic = "item 70"]
    fn a_panic_on_any_thread_reaches_the_caller() {
        let items: Vec<u32> = (0..100).collect();
        super::map_each(&items, |&item| assert!(item != 70, "item 70"));
    }
}
