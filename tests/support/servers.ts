import { afterAll } from "vitest";

/** Starts a server on loopback for the length of a test file, and gives its port. */
export async function listen(server, host = "127.0.0.1", port = 0) {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket.on("error", () => {})));
  await new Promise((resolve, reject) => server.once("error", reject).listen(port, host, resolve));
  started.push(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}

const started = [];

afterAll(() => {
  for (const stop of started.splice(0)) stop();
});
