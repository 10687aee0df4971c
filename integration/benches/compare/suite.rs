//! Measuring with criterion, and keeping each median for the report.

use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode};

const SAMPLES: usize = 11;

pub struct Figure {
    pub table: String,
    pub workload: String,
    pub contender: &'static str,
    /// Nanoseconds for one operation.
    pub nanos: f64,
}

/// A name, and work that gives the number of operations that it did.
pub type Contender<'a> = (&'static str, &'a dyn Fn() -> u64);

pub struct Suite {
    criterion: Criterion,
    pub figures: Vec<Figure>,
}

impl Suite {
    /// Takes criterion's command line, so a filter picks benchmarks by `table/workload`.
    pub fn from_args() -> Self {
        let criterion = Criterion::default()
            .sample_size(SAMPLES)
            .warm_up_time(Duration::from_millis(40))
            .measurement_time(Duration::from_millis(300))
            .nresamples(1001);
        Self { criterion: criterion.configure_from_args(), figures: Vec::new() }
    }

    /// The contenders take turns within each sample, so that a slow spell of the machine falls on all
    /// of them. Criterion is told the time of the first.
    pub fn measure(&mut self, table: &str, workload: &str, contenders: &[Contender<'_>]) {
        let mut samples = vec![Vec::new(); contenders.len()];
        let mut group = self.criterion.benchmark_group(table);
        group.sampling_mode(SamplingMode::Flat);
        group.bench_function(workload, |bencher| {
            bencher.iter_custom(|iterations| {
                let times = contenders.iter().zip(&mut samples).map(|((_, work), samples)| {
                    let (elapsed, nanos) = Self::time(iterations, work);
                    samples.push(nanos);
                    elapsed
                });
                times.collect::<Vec<_>>()[0]
            });
        });
        group.finish();
        for ((contender, _), mut samples) in contenders.iter().zip(samples) {
            // The earlier samples are the warm-up. There are none at all if the filter left this out.
            if let Some(samples) = samples.last_chunk_mut::<SAMPLES>() {
                samples.sort_by(f64::total_cmp);
                self.record(table, workload, contender, samples[SAMPLES / 2]);
            }
        }
    }

    /// The whole time, and the nanoseconds for one operation.
    pub fn time(iterations: u64, work: impl Fn() -> u64) -> (Duration, f64) {
        let start = Instant::now();
        let operations: u64 = (0..iterations).map(|_| work()).sum();
        let elapsed = start.elapsed();
        (elapsed, elapsed.as_nanos() as f64 / operations as f64)
    }

    pub fn record(&mut self, table: &str, workload: &str, contender: &'static str, nanos: f64) {
        let (table, workload) = (table.to_owned(), workload.to_owned());
        self.figures.push(Figure { table, workload, contender, nanos });
    }
}
