// Preloaded into the suite's server, which would otherwise listen on every
// interface. It gets a free port on 127.0.0.1 instead.
const { Server } = require('net')

const listen = Server.prototype.listen
Server.prototype.listen = function () {
  return listen.call(this, 0, '127.0.0.1')
}
