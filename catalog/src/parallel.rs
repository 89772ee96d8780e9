//! Running jobs on several threads, in order, until one fails.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

/// The jobs that no worker has taken yet. Ends early once any worker has failed.
pub struct Jobs<'a, J> {
    source: &'a Mutex<dyn Iterator<Item = J> + Send + 'a>,
    failed: &'a AtomicBool,
}

impl<J> Iterator for Jobs<'_, J> {
    type Item = J;

    fn next(&mut self) -> Option<J> {
        if self.failed.load(Ordering::Relaxed) { None } else { self.source.lock().next() }
    }
}

/// Runs `worker` on up to `threads` threads, this one included, and returns the first failure. Jobs are
/// made only as workers ask for them, so those in flight are as few as the threads.
pub fn run<J, E: Send>(
    threads: usize,
    jobs: impl Iterator<Item = J> + Send,
    worker: impl Fn(Jobs<'_, J>) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let threads = jobs.size_hint().1.map_or(threads, |jobs| jobs.min(threads));
    let source = Mutex::new(jobs.fuse());
    let failed = AtomicBool::new(false);
    let first_error = Mutex::new(None);
    let work = || {
        if let Err(error) = worker(Jobs { source: &source, failed: &failed }) {
            first_error.lock().get_or_insert(error);
            failed.store(true, Ordering::Relaxed);
        }
    };
    std::thread::scope(|scope| {
        // A thread that cannot be started only means less parallelism.
        for _ in 1..threads {
            if std::thread::Builder::new().spawn_scoped(scope, work).is_err() {
                break;
            }
        }
        work();
    });
    first_error.into_inner().map_or(Ok(()), Err)
}

/// The same, for workers that keep nothing from one job to the next.
pub fn each<J, E: Send>(
    threads: usize,
    jobs: impl Iterator<Item = J> + Send,
    work: impl Fn(J) -> Result<(), E> + Sync,
) -> Result<(), E> {
    run(threads, jobs, |mut jobs| jobs.try_for_each(&work))
}

/// Turns a failure to make some jobs into the one job, so that the worker that takes it reports it.
pub fn spread<J, E>(jobs: Result<Vec<J>, E>) -> Vec<Result<J, E>> {
    match jobs {
        Ok(jobs) => jobs.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error)],
    }
}

/// Applies `job` to each item in parallel, and returns the results in the items' order.
pub fn map<T: Sync, R: Send, E: Send>(
    threads: usize,
    items: &[T],
    job: impl Fn(&T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let results = Mutex::new(Vec::with_capacity(items.len()));
    each(threads, items.iter().enumerate(), |(index, item)| {
        let result = job(item)?;
        results.lock().push((index, result));
        Ok(())
    })?;
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

/// How many threads to use when the user has not said.
pub fn all_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
