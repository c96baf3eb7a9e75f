// An EMS on the @bacnet-js/client package, on loopback only.
// Usage: node bacnet_ems.js OWN_PORT
// Each line of standard input is a JSON list, a call and its arguments, and gets one line of JSON.
// It is also a meter: analog-input,1 is 123,400 W.
const readline = require("node:readline");
const { default: Client } = require("@bacnet-js/client");

const [ANALOG_VALUE, PRESENT_VALUE, STATUS_FLAGS, UNITS, ALL, WATTS] = [2, 85, 111, 117, 8, 47];
const [NULL, REAL, BIT_STRING, ENUMERATED] = [0, 4, 8, 9];
const client = new Client({
  port: Number(process.argv[2]),
  interface: "127.0.0.1",
  broadcastAddress: "127.0.0.1",
  apduTimeout: 20000,
});
const point = (instance) => ({ type: ANALOG_VALUE, instance });
const typed = (value) => [{ type: value === null ? NULL : REAL, value }];

const meter = {
  [PRESENT_VALUE]: { type: REAL, value: 123400 },
  [STATUS_FLAGS]: { type: BIT_STRING, value: { value: [0], bitsUsed: 4 } },
  [UNITS]: { type: ENUMERATED, value: WATTS },
};
client.on("readProperty", ({ header, invokeId, payload: { objectId, property } }) =>
  client.readPropertyResponse(header.sender, invokeId, objectId, property, meter[property.id]),
);

const calls = {
  whoIs: (to) =>
    new Promise((resolve) => {
      client.once("iAm", ({ payload }) => resolve(payload.deviceId));
      client.whoIs(to);
    }),
  read: async (to, instance) =>
    (await client.readProperty(to, point(instance), PRESENT_VALUE)).values[0].value,
  readAll: async (to, type, instance) => {
    const asked = [{ objectId: { type, instance }, properties: [{ id: ALL, index: 0xffffffff }] }];
    const { values } = (await client.readPropertyMultiple(to, asked)).values[0];
    return Object.fromEntries(values.map(({ id, value }) => [id, value.map((v) => v.value)]));
  },
  write: (to, instance, value) =>
    client.writeProperty(to, point(instance), PRESENT_VALUE, typed(value), { priority: 8 }),
  writeMultiple: (to, instance, value) => {
    const property = { id: PRESENT_VALUE, index: 0xffffffff };
    const values = [{ property, value: typed(value), priority: 8 }];
    return client.writePropertyMultiple(to, [{ objectId: point(instance), values }]);
  },
};

client.on("listening", async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, address, ...rest] = JSON.parse(line);
    const reply = await calls[name]({ address }, ...rest).then(
      (value) => ({ value: value ?? null }),
      (error) => ({ error: error.message }),
    );
    console.log(JSON.stringify(reply));
  }
  process.exit(0);
});
