//! Services, and the layers that build them.

use std::fmt::Display;
use std::sync::Arc;

use fibrant::service::{self, Layer};
use fibrant::{Effect, Lease, Scope, channel, fork};

use crate::parts::*;
use crate::support::{Log, on_every_host};

#[derive(Debug, Default)]
struct Config(u32);
#[derive(Default)]
struct Pool;
#[derive(Default)]
struct Cache;

/// A layer that records when it opens, which it does as soon as it is called, and when it is released.
fn noted<In, S>(log: &Log, name: &'static str) -> Layer<In, Arc<S>, Error>
where
    In: Send + 'static,
    S: Default + Send + Sync + 'static,
{
    let (opening, closing) = (log.clone(), log.clone());
    Layer::acquire_release(
        move |_| {
            opening.push(name);
            pause().map(|()| S::default())
        },
        move |_, outcome| release(&closing)(name, outcome),
    )
}

#[test]
fn a_service_is_provided_for_a_region_and_inherited_by_its_children() {
    async fn port() -> Result<u32, Error> {
        Ok(service::get::<Config>().0)
    }
    on_every_host(|| async {
        let work = Work::new(async {
            let shadowed = Effect::new(port()).provide(Config(2)).await?;
            let looked_up = Work::<Arc<Config>>::service().await?.0;
            Ok([shadowed, looked_up, fork(port()).join().await?])
        });
        assert_eq!(work.provide(Config(1)).await, Ok([2, 1, 1]));
        assert!(service::try_get::<Config>().is_none());
    });
}

#[test]
fn a_service_may_be_a_trait_object() {
    type Name = dyn Display + Send + Sync;
    on_every_host(|| async {
        let work = Work::sync(|| service::get::<Name>().to_string());
        assert_eq!(work.provide_shared::<Name>(Arc::new(7)).await.unwrap(), "7");
    });
}

#[test]
fn a_missing_service_is_a_defect_that_names_its_type() {
    on_every_host(|| async {
        for lookup in [Work::service(), Work::sync(service::get::<Config>)] {
            assert!(defect(lookup.sandbox().await).contains("layers::Config"));
        }
    });
}

#[test]
fn layers_are_built_once_each_and_torn_down_in_reverse() {
    on_every_host(|| async {
        let log = Log::default();
        let config = noted::<(), Config>(&log, "config");
        let pool = config.clone().to(noted::<Arc<Config>, Pool>(&log, "pool"));
        let cache = noted::<(Arc<Pool>, Arc<Config>), Cache>(&log, "cache");
        let program = Work::<Arc<Cache>>::service().zip(log.note("program").widen()).map(drop);
        program.provide_layer(pool.and(config).and(cache)).await.unwrap();
        let releases = ["cache Succeeded", "pool Succeeded", "config Succeeded"];
        assert_eq!(log.take(), [&["config", "pool", "cache", "program"][..], &releases].concat());
    });
}

#[test]
fn to_provides_only_the_services_of_its_second_layer() {
    on_every_host(|| async {
        let layer = Layer::succeed(Config(1)).to(Layer::new(|_: Arc<Config>| async { Ok(Pool) }));
        let seen =
            || (service::try_get::<Config>().is_some(), service::try_get::<Pool>().is_some());
        assert_eq!(Work::sync(seen).provide_layer(layer).await, Ok((false, true)));
    });
}

#[test]
fn a_layer_that_fails_releases_those_before_it_and_the_program_never_runs() {
    on_every_host(|| async {
        let log = Log::default();
        let broken = Layer::new(|()| Effect::<Pool, _>::fail(503)).map_err(|_| "unavailable");
        let layer = noted::<(), Config>(&log, "config").and(broken);
        assert_eq!(log.note("program").widen().provide_layer(layer).await, Err("unavailable"));
        assert_eq!(log.take(), ["config", "config Failed"]);
    });
}

#[test]
fn a_layers_fibers_run_until_the_layers_built_on_it_have_been_released() {
    struct Driver(channel::Sender<&'static str>, Lease<&'static str>);
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        let driver = Layer::scoped(move |(), scope: Scope| {
            let (log, (tx, rx)) = (inner.clone(), channel::rendezvous());
            let socket = open(&scope, &log, "socket");
            scope.fork(rx.recv_effect::<Error>().map(move |line| log.push(line.unwrap())));
            socket.map(|socket| Arc::new(Driver(tx, socket)))
        });
        let client = Layer::acquire_release(
            |driver: Arc<Driver>| Effect::succeed((driver,)),
            |client, _| async move { client.0.0.send(*client.0.1).await.map_err(|_| "no driver") },
        );
        Work::unit().provide_layer(driver.and(client)).await.unwrap();
        assert_eq!(log.take(), ["socket", "socket Succeeded"]);
    });
}

#[test]
fn every_layer_that_opened_is_released_wherever_the_build_is_interrupted() {
    at_every_point(
        |log| {
            let layer = noted::<(), Config>(log, "config").and(noted::<(), Pool>(log, "pool"));
            pause().provide_layer(layer)
        },
        |_, events| {
            let names = Vec::from_iter(events.iter().map(|event| event.split(' ').next().unwrap()));
            matches!(names[..], [] | ["config", "config"] | ["config", "pool", "pool", "config"])
        },
    );
}

#[test]
fn a_layer_is_built_once_for_each_set_of_services_that_it_is_wired_to() {
    struct Primary(Arc<u32>);
    struct Replica(Arc<u32>);
    on_every_host(|| async {
        let port = Layer::new(|config: Arc<Config>| Work::succeed(config.0));
        let primary = Layer::new(|port| Work::succeed(Primary(port)));
        let replica = Layer::new(|port| Work::succeed(Replica(port)));
        let both = (Layer::succeed(Config(1)).to(port.clone()).to(primary))
            .and(Layer::succeed(Config(2)).to(port).to(replica));
        let ports = Work::sync(|| (*service::get::<Primary>().0, *service::get::<Replica>().0));
        assert_eq!(ports.provide_layer(both).await, Ok((1, 2)));
    });
}

#[test]
fn zipped_layers_share_their_input_which_may_be_a_trait_object() {
    type Name = dyn Display + Send + Sync;
    on_every_host(|| async {
        let text = Layer::new(|name: Arc<Name>| Work::succeed(name.to_string()));
        let length = Layer::new(|name: Arc<Name>| Work::succeed(name.to_string().len()));
        let wired = Layer::succeed_shared(Arc::new(42) as Arc<Name>).to(text.zip(length));
        let work =
            Work::sync(|| format!("{} {}", service::get::<String>(), service::get::<usize>()));
        assert_eq!(work.provide_layer(wired).await.unwrap(), "42 2");
    });
}
