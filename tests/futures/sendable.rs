//! Each form compiles inside a `Send` future, with `&self`, `&mut`, a slice and a borrowed transaction.

use anyhow::{Context, Result, ensure};
use fibrant::{Effect, Outcome, Schedule, future, now, yield_now};
use futures::stream;

use crate::support::{HOUR, run};

#[derive(Default)]
struct Connection {
    rows: Vec<usize>,
}

struct Transaction<'a> {
    connection: &'a mut Connection,
    rows: Vec<usize>,
}

impl Connection {
    async fn begin(&mut self) -> Result<Transaction<'_>> {
        yield_now().await;
        Ok(Transaction { connection: self, rows: Vec::new() })
    }
}

impl Transaction<'_> {
    async fn insert(&mut self, rows: &[usize]) -> Result<usize> {
        self.rows.extend(rows);
        ensure!(rows.len() < 3, "too many");
        Ok(rows.len())
    }

    async fn end(self, outcome: Outcome) -> Result<()> {
        if outcome == Outcome::Succeeded {
            self.connection.rows.extend(self.rows);
        }
        Ok(())
    }
}

struct Shop {
    backoff: Schedule<anyhow::Error>,
}

impl Shop {
    async fn price(&self, id: &str) -> Result<usize> {
        yield_now().await;
        Ok(id.len())
    }

    async fn order(&self, connection: &mut Connection, ids: &[String]) -> Result<usize> {
        let prices = future::for_each_n(ids, 8, |id| self.backoff.retry(|| self.price(id)));
        let prices = future::timeout(HOUR, prices).await.context("too slow")??;
        let mut tx = future::uninterruptible(connection.begin()).await?;
        future::settle(tx.insert(&prices)).await.finally(|outcome| tx.end(outcome)).await
    }

    async fn quote(&self, seen: &mut Vec<usize>, ids: &[String]) -> Result<usize> {
        let fastest = future::race(self.price(&ids[0]), self.price(&ids[1]));
        let first = future::race_first(self.price(&ids[0]), self.price(&ids[1]));
        let both = future::until(future::interrupted(), future::zip(fastest, first));
        let both = future::ensuring(future::timeout_at(now() + HOUR, both), async {
            seen.push(ids.len())
        });
        let (fastest, first) = both.await.flatten().context("stopped")??;
        Ok(fastest + first)
    }
}

#[test]
fn a_service_layer_borrows_all_the_way_down_from_one_effect() {
    let exit = run(Effect::new(async {
        let shop = Shop { backoff: Schedule::recurs(2) };
        let (mut connection, mut seen) = (Connection::default(), Vec::new());
        let ids = ["tea", "cake", "jam"].map(String::from);
        assert!(shop.order(&mut connection, &ids).await.is_err());
        let counts =
            (shop.order(&mut connection, &ids[..2]).await?, shop.quote(&mut seen, &ids).await?);
        anyhow::Ok((counts, connection.rows, seen))
    }));
    assert_eq!(exit.unwrap(), ((2, 6), vec![3, 4], vec![3]));
}

#[test]
fn an_effect_whose_error_is_a_static_str_fits_in_every_form() {
    fn work() -> Effect<u8, &'static str> {
        Effect::succeed(1)
    }
    let exit = run(Effect::new(async {
        let raced = future::zip(future::race(work(), work()), future::race_first(work(), work()));
        let (first, second) = raced.await?;
        let timed = future::timeout(HOUR, work()).await.unwrap()?;
        let dated = future::timeout_at(now() + HOUR, work()).await.unwrap()?;
        let signal = Effect::<u8, &'static str>::never().into_future();
        let signalled = future::until(signal, work()).await.unwrap()?;
        let guarded = future::ensuring(work(), async {}).await?;
        let masked = future::uninterruptible(work()).await?;
        let settled = future::settle(work()).await.finally(|_| async { Ok(()) }).await?;
        let retried = Schedule::recurs(1).retry(work).await?;
        let each = future::for_each_n([0], 1, |_| work()).await?;
        let all =
            [first, second, timed, dated, signalled, guarded, masked, settled, retried, each[0]];
        Ok::<_, &'static str>(all)
    }));
    assert_eq!(exit, Ok([1; 10]));
}

impl Shop {
    async fn restock(&self, connection: &mut Connection, ids: &[String]) -> Result<usize> {
        let mut retries = self.backoff.start();
        while let Err(error) = connection.begin().await.map(drop) {
            retries.wait(error).await?;
        }
        let check = |id| async move { self.price(id).await.map(drop) };
        let each = future::for_each_concurrent(stream::iter(ids), 8, |id| check(id.as_str()));
        let all = future::all((self.price(&ids[0]), each, connection.begin()));
        let (price, (), _) = future::try_ensuring(all, check("closing")).await?;
        Ok(price)
    }
}

#[test]
fn tuples_streams_and_retry_loops_that_borrow_fit_in_a_tokio_task() {
    fn work<A: Send + 'static>(value: A) -> Effect<A, &'static str> {
        Effect::succeed(value)
    }
    let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let task = tokio.spawn(async {
        future::all((work(1), work("two"), work(3.0))).await.unwrap();
        future::try_ensuring(work(1), work(())).await.unwrap();
        future::for_each_concurrent(stream::iter([()]), 1, work).await.unwrap();
        let (shop, ids) = (Shop { backoff: Schedule::recurs(2) }, ["tea".to_owned()]);
        shop.restock(&mut Connection::default(), &ids).await
    });
    assert_eq!(tokio.block_on(task).unwrap().unwrap(), 3);
}
