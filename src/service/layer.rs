use std::any::{Any, type_name};
use std::collections::HashMap;
use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;

use super::{Needs, Services};
use crate::cause::Outcome;
use crate::effect::Scope;
use crate::fiber::{Effect, IntoEffect};
use crate::support::shim::Mutex;

type Build<In, Out, E> = dyn Fn(In, Assembly) -> Effect<Out, E> + Send + Sync;

/// A recipe that builds the services `Out` from the services `In`, and tears them down again.
///
/// [`Effect::provide_layer`] builds each layer once, however many clones of it are wired to the same
/// services, and tears them down in reverse order, each with its fibers. A layer whose needs are not
/// met does not compile.
///
/// ```
/// use std::sync::Arc;
/// use fibrant::service::{self, Layer};
/// use fibrant::{Effect, Runtime};
///
/// struct Config { url: &'static str }
/// struct Pool { url: &'static str }
/// struct Users { pool: Arc<Pool> }
///
/// let config = Layer::succeed(Config { url: "db.local" });
/// let pool = Layer::acquire_release(
///     |config: Arc<Config>| async move { Ok::<_, String>(Pool { url: config.url }) },
///     |pool, _outcome| async move { Ok(println!("closing {}", pool.url)) },
/// );
/// let users = Layer::new(|pool: Arc<Pool>| async { Ok(Users { pool }) });
///
/// let program = Effect::sync(|| service::get::<Users>().pool.url);
/// let wired = program.provide_layer(config.and(pool).and(users));
/// assert_eq!(Runtime::new()?.block_on(wired), Ok("db.local"));
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "ZLayer")]
#[must_use = "a layer does nothing until it is given to `provide_layer`"]
pub struct Layer<In, Out, E = Infallible>(Arc<Build<In, Out, E>>);

/// One `provide_layer` in progress.
#[derive(Clone)]
struct Assembly {
    scope: Scope,
    /// The addresses of the services that the next layer is given.
    given: Vec<usize>,
    built: Arc<Mutex<Built>>,
}

/// What each layer has built, by the addresses of its recipe and of the services that it was given.
type Built = HashMap<(usize, Vec<usize>), Box<dyn Any + Send>>;

impl<S: Send + Sync + 'static, E: Debug + Send + 'static> Layer<(), Arc<S>, E> {
    /// Provides a service that exists already.
    pub fn succeed(service: S) -> Self {
        Self::succeed_shared(Arc::new(service))
    }
}

impl<S: ?Sized + Send + Sync + 'static, E: Debug + Send + 'static> Layer<(), Arc<S>, E> {
    /// Like [`succeed`](Self::succeed), for a service that is shared already or is a trait object.
    pub fn succeed_shared(service: Arc<S>) -> Self {
        Self(Arc::new(move |(), _| Effect::succeed(Arc::clone(&service))))
    }
}

impl<In: Send + 'static, S: Send + Sync + 'static, E: Debug + Send + 'static> Layer<In, Arc<S>, E> {
    /// Builds a service that needs no release.
    #[track_caller]
    pub fn new<I: IntoEffect<S, E>>(build: impl Fn(In) -> I + Send + Sync + 'static) -> Self {
        let site = Location::caller();
        Self::scoped(move |needs, _| Effect::built(build(needs), site).map(Arc::new))
    }

    /// Builds a service with `acquire`, masked, and gives it to `release` when the provided effect has
    /// ended and the layers built on it have been released.
    ///
    /// ```
    /// use fibrant::{Effect, channel, service::Layer};
    ///
    /// # futures::executor::block_on(async {
    /// struct Database;
    /// let (log, lines) = channel::unbounded();
    /// let database = Layer::acquire_release(
    ///     |()| async { Ok(Database) },
    ///     move |_database, _outcome| log.send_effect("disconnected"),
    /// );
    /// assert_eq!(Effect::succeed(7).provide_layer(database).await, Ok(7));
    /// assert_eq!(lines.try_recv(), Ok("disconnected"));
    /// # });
    /// ```
    #[track_caller]
    pub fn acquire_release<I: IntoEffect<S, E>, J: IntoEffect<(), E>>(
        acquire: impl Fn(In) -> I + Send + Sync + 'static,
        release: impl Fn(Arc<S>, Outcome) -> J + Send + Sync + 'static,
    ) -> Self {
        let (acquire, release, site) = (Arc::new(acquire), Arc::new(release), Location::caller());
        Self::scoped(move |needs, scope| {
            let (acquire, release) = (Arc::clone(&acquire), Arc::clone(&release));
            // The call itself may open something, so it too must happen under the mask.
            let service =
                Effect::step(site, move |_| Effect::built(acquire(needs), site)).map(Arc::new);
            scope
                .acquire(service, move |service, outcome| release(service, outcome))
                .map(|lease| Arc::clone(&lease))
        })
    }
}

impl<In: Send + 'static, S: ?Sized + Send + Sync + 'static, E: Debug + Send + 'static>
    Layer<In, Arc<S>, E>
{
    /// The general form: builds a service, which may be a trait object, with a [`Scope`] for its
    /// resources and background fibers. The scope ends after the layers built on this one have.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use fibrant::{Effect, FiberHandle, service::Layer};
    ///
    /// # futures::executor::block_on(async {
    /// struct Cache {
    ///     sweeper: FiberHandle,
    /// }
    /// let cache = Layer::scoped(|(), scope| {
    ///     let sweeper = scope.fork(Effect::<()>::never()).handle();
    ///     Effect::succeed(Arc::new(Cache { sweeper }))
    /// });
    /// let Ok(cache) = Effect::<Arc<Cache>>::service().provide_layer(cache).await;
    /// assert!(cache.sweeper.is_done());
    /// # });
    /// ```
    #[track_caller]
    pub fn scoped<I: IntoEffect<Arc<S>, E>>(
        build: impl Fn(In, Scope) -> I + Send + Sync + 'static,
    ) -> Self {
        let (build, site) = (Arc::new(build), Location::caller());
        Self(Arc::new(move |needs, Assembly { scope, given, built }| {
            let (build, key) = (Arc::clone(&build), (Arc::as_ptr(&build).addr(), given));
            Effect::suspend(move || {
                let earlier =
                    built.lock().get(&key).and_then(|built| built.downcast_ref().cloned());
                earlier.map(Effect::succeed).unwrap_or_else(|| {
                    let service =
                        scope.nest(site, move |own| Effect::built(build(needs, own), site));
                    service.inspect(move |service| {
                        built.lock().insert(key, Box::new(Arc::clone(service)));
                    })
                })
            })
        }))
    }
}

impl<In: Clone + Send + 'static, Out: Services, E: Debug + Send + 'static> Layer<In, Out, E> {
    /// Builds this layer and then `next` from it, and provides the services of both.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use fibrant::{Effect, service, service::Layer};
    ///
    /// # futures::executor::block_on(async {
    /// struct Port(u16);
    /// struct Url(String);
    /// let url = Layer::new(|port: Arc<Port>| async move { Ok(Url(format!("db:{}", port.0))) });
    /// let program =
    ///     Effect::<_>::sync(|| (service::get::<Port>().0, service::get::<Url>().0.clone()));
    /// let wired = program.provide_layer(Layer::succeed(Port(5432)).and(url));
    /// assert_eq!(wired.await, Ok((5432, "db:5432".to_owned())));
    /// # });
    /// ```
    #[doc(alias = "provideMerge")]
    pub fn and<NextIn, NextOut, Path>(
        self,
        next: Layer<NextIn, NextOut, E>,
    ) -> Layer<In, (Out, NextOut), E>
    where
        NextIn: Needs<Out, Path> + 'static,
        NextOut: Services,
    {
        Layer(Arc::new(move |needs, assembly| {
            let next = next.clone();
            (self.0)(needs, assembly.clone()).flat_map(move |own| {
                let (needs, mut given) = (NextIn::pick(&own), Vec::new());
                needs.identify(&mut given);
                (next.0)(needs, Assembly { given, ..assembly }).map(|next| (own, next))
            })
        }))
    }

    /// Builds this layer and then `other`, both from the same services, and provides those of both.
    #[doc(alias = "merge")]
    pub fn zip<OtherOut: Services>(
        self,
        other: Layer<In, OtherOut, E>,
    ) -> Layer<In, (Out, OtherOut), E> {
        Layer(Arc::new(move |needs, assembly| {
            (self.0)(needs.clone(), assembly.clone()).zip((other.0)(needs, assembly))
        }))
    }

    /// Like [`and`](Self::and), but provides only the services of `next`.
    pub fn to<NextIn, NextOut, Path>(self, next: Layer<NextIn, NextOut, E>) -> Layer<In, NextOut, E>
    where
        NextIn: Needs<Out, Path> + 'static,
        NextOut: Services,
    {
        let both = self.and(next);
        Layer(Arc::new(move |needs, assembly| (both.0)(needs, assembly).map(|(_, next)| next)))
    }

    /// Converts the error with which building can fail.
    pub fn map_err<E2: Debug + Send + 'static>(
        self,
        f: impl Fn(E) -> E2 + Send + Sync + 'static,
    ) -> Layer<In, Out, E2> {
        let f = Arc::new(f);
        Layer(Arc::new(move |needs, assembly| {
            let f = Arc::clone(&f);
            (self.0)(needs, assembly).map_err(move |error| f(error))
        }))
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Builds `layer`, provides its services to this effect, and releases them when it has ended.
    ///
    /// ```
    /// use fibrant::{Effect, service, service::Layer};
    ///
    /// # futures::executor::block_on(async {
    /// struct Port(u16);
    /// let program = Effect::<_>::sync(|| service::get::<Port>().0);
    /// assert_eq!(program.provide_layer(Layer::succeed(Port(80))).await, Ok(80));
    /// # });
    /// ```
    #[doc(alias = "provideLayer")]
    #[track_caller]
    pub fn provide_layer<Out: Services>(self, layer: Layer<(), Out, E>) -> Self {
        Self::scoped(move |scope| {
            let services =
                (layer.0)((), Assembly { scope, given: Vec::new(), built: Arc::default() });
            // The layer stays alive, so that no recipe's address can be used again meanwhile.
            services.flat_map(move |services| {
                drop(layer);
                services.provide_to(self)
            })
        })
    }
}

impl<In, Out, E> Clone for Layer<In, Out, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<In, Out, E> Debug for Layer<In, Out, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Layer({} -> {})", type_name::<In>(), type_name::<Out>())
    }
}
