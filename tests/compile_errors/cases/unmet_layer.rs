use std::sync::Arc;

use fibrant::Effect;
use fibrant::service::Layer;

struct Config;
struct Pool;
struct Users;

fn config() -> Layer<(), Arc<Config>> {
    Layer::succeed(Config)
}

fn users() -> Layer<Arc<Pool>, Arc<Users>> {
    Layer::new(|_| Effect::succeed(Users))
}

fn main() {
    let _ = config().and(users());
    let _ = config().and(Layer::succeed(1_u8)).and(users());
    let _ = Effect::unit().provide_layer(users());
}
