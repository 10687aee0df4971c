//! Measuring with criterion, and keeping each median for the report.

use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, SamplingMode};

const SAMPLES: usize = 11;

pub struct Figure {
    pub table: String,
    pub workload: String,
    pub contender: &'static str,
    /// Nanoseconds for one operation.
    pub nanos: f64,
}

pub struct Suite {
    criterion: Criterion,
    pub figures: Vec<Figure>,
}

impl Suite {
    /// Takes criterion's command line, so a filter picks benchmarks by `table/workload/contender`.
    pub fn from_args() -> Self {
        let criterion = Criterion::default()
            .sample_size(SAMPLES)
            .warm_up_time(Duration::from_millis(150))
            .measurement_time(Duration::from_millis(700))
            .nresamples(1001);
        Self { criterion: criterion.configure_from_args(), figures: Vec::new() }
    }

    /// `work` gives the number of operations that it did.
    pub fn measure(
        &mut self,
        table: &str,
        workload: &str,
        contender: &'static str,
        mut work: impl FnMut() -> u64,
    ) {
        let mut samples = Vec::new();
        let mut group = self.criterion.benchmark_group(table);
        group.sampling_mode(SamplingMode::Flat);
        group.bench_function(BenchmarkId::new(workload, contender), |bencher| {
            bencher.iter_custom(|iterations| {
                let start = Instant::now();
                let operations: u64 = (0..iterations).map(|_| work()).sum();
                let elapsed = start.elapsed();
                samples.push(elapsed.as_nanos() as f64 / operations as f64);
                elapsed
            });
        });
        group.finish();
        // The earlier samples are the warm-up. There are none at all if the filter left this out.
        if let Some(samples) = samples.last_chunk_mut::<SAMPLES>() {
            samples.sort_by(f64::total_cmp);
            self.record(table, workload, contender, samples[SAMPLES / 2]);
        }
    }

    pub fn record(&mut self, table: &str, workload: &str, contender: &'static str, nanos: f64) {
        let (table, workload) = (table.to_owned(), workload.to_owned());
        self.figures.push(Figure { table, workload, contender, nanos });
    }
}
