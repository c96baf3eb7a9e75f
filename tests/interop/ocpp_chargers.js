// Chargers of all three versions on the ocpp-rpc package, whose strict mode checks every frame.
// Usage: node ocpp_chargers.js URL PASSWORD ID=VERSION...
// Each boots and charges; on 2.1 it asks for a bidirectional mode. When standard input ends they
// stop their transactions, and one JSON object tells what each was sent. With $METER_PORT, their
// total kW goes to a simulated meter on loopback.
const dgram = require("node:dgram");
const { RPCClient, createValidator } = require("ocpp-rpc");

// The package looks its 2.1 schemas up under other ids than those that it ships them with.
const validator21 = createValidator(
  "ocpp2.1",
  require("ocpp-rpc/lib/schemas/ocpp2_1.json").map((schema) => ({
    ...schema,
    $id: schema.$id.replace(/Request$/, ".req").replace(/Response$/, ".conf"),
  })),
);
console.warn = () => {}; // Its validator remarks on the style of each official 2.1 schema.
const now = () => new Date().toISOString();

class Charger {
  constructor(url, password, id, version) {
    Object.assign(this, { id, version, calls: {}, faults: [], received: [], profiles: {} });
    Object.assign(this, { importWh: 1000, exportWh: 0, seqNo: 0, meteredAt: Date.now() });
    this.client = new RPCClient({
      endpoint: url,
      identity: id,
      password,
      protocols: [`ocpp${version}`],
      strictMode: true,
      strictModeValidators: [validator21],
    });
    this.client.on("strictValidationFailure", ({ method, error }) =>
      this.faults.push(`${method}: ${error.message}`),
    );
    this.client.on("badMessage", ({ error }) => this.faults.push(error.message));
    this.client.handle(({ method, params }) => {
      this.calls[method] = (this.calls[method] ?? 0) + 1;
      return this.answer(method, params);
    });
  }

  answer(method, params) {
    const each = (items, more) =>
      items.map(({ component, variable }) => ({ component, variable, ...more }));
    switch (method) {
      case "GetConfiguration":
        return { unknownKey: params.key };
      case "GetVariables":
        return {
          getVariableResult: each(params.getVariableData, { attributeStatus: "UnknownVariable" }),
        };
      case "SetVariables":
        return { setVariableResult: each(params.setVariableData, { attributeStatus: "Accepted" }) };
      case "SetChargingProfile":
        this.store(params.csChargingProfiles ?? params.chargingProfile);
    }
    return { status: "Accepted" };
  }

  store(profile) {
    const schedule = [profile.chargingSchedule].flat()[0];
    this.profiles[profile.chargingProfilePurpose] = schedule;
    this.received.push({
      purpose: profile.chargingProfilePurpose,
      unit: schedule.chargingRateUnit,
      ...schedule.chargingSchedulePeriod[0],
    });
  }

  watts() {
    for (const schedule of [this.profiles.TxProfile, this.profiles.TxDefaultProfile]) {
      const elapsed = (Date.now() - Date.parse(schedule?.startSchedule)) / 1000;
      if (!(elapsed >= 0 && elapsed < (schedule.duration ?? Infinity))) continue;
      const period = schedule.chargingSchedulePeriod.filter((p) => p.startPeriod <= elapsed).pop();
      const wattsPerUnit = schedule.chargingRateUnit === "A" ? 230 * (period.numberPhases ?? 3) : 1;
      return (period.setpoint ?? period.limit) * wattsPerUnit;
    }
    return 22000;
  }

  meterValue() {
    const watts = this.watts();
    const wh = (watts * (Date.now() - this.meteredAt)) / 3.6e6;
    this.meteredAt = Date.now();
    this[wh > 0 ? "importWh" : "exportWh"] += Math.abs(wh);
    const values = {
      "Power.Active.Import": Math.max(watts, 0),
      "Power.Active.Export": Math.max(-watts, 0),
      "Energy.Active.Import.Register": this.importWh,
      "Energy.Active.Export.Register": this.exportWh,
      SoC: 70,
    };
    const sampledValue = Object.entries(values).map(([measurand, value]) => ({
      measurand,
      value: this.version === "1.6" ? String(value) : value,
    }));
    return [{ timestamp: now(), sampledValue }];
  }

  event(eventType, triggerReason, more = {}) {
    return this.client.call("TransactionEvent", {
      eventType,
      triggerReason,
      timestamp: now(),
      seqNo: this.seqNo++,
      transactionInfo: { transactionId: `tx-${this.id}` },
      meterValue: this.meterValue(),
      ...more,
    });
  }

  async start16(idTag) {
    const call = (...args) => this.client.call(...args);
    await call("BootNotification", { chargePointVendor: "ocpp-rpc", chargePointModel: "script" });
    await call("StatusNotification", { connectorId: 1, errorCode: "NoError", status: "Preparing" });
    await call("Authorize", { idTag });
    const start = { connectorId: 1, idTag, meterStart: this.importWh, timestamp: now() };
    this.transactionId = (await call("StartTransaction", start)).transactionId;
  }

  async start2(tag) {
    const call = (...args) => this.client.call(...args);
    const idToken = { idToken: tag, type: "Local" };
    const chargingStation = { vendorName: "ocpp-rpc", model: "script" };
    await call("BootNotification", { reason: "PowerUp", chargingStation });
    const place = { evseId: 1, connectorId: 1 };
    await call("StatusNotification", { timestamp: now(), connectorStatus: "Occupied", ...place });
    const { allowedEnergyTransfer } = await call("Authorize", { idToken });
    await this.event("Started", "Authorized", { idToken, evse: { id: 1, connectorId: 1 } });
    if (allowedEnergyTransfer?.includes("DC_BPT")) {
      const chargingNeeds = {
        requestedEnergyTransfer: "DC_BPT",
        controlMode: "DynamicControl",
        departureTime: new Date(Date.now() + 8 * 3.6e6).toISOString(),
        v2xChargingParameters: { maxChargePower: 50000, maxDischargePower: 20000 },
      };
      await call("NotifyEVChargingNeeds", { evseId: 1, chargingNeeds });
    }
  }

  async run(tag, stopped) {
    await this.client.connect();
    await (this.version === "1.6" ? this.start16(tag) : this.start2(tag));
    await this.client.call("Heartbeat", {});
    await this.client.call("DataTransfer", { vendorId: "example" });
    const { transactionId } = this;
    while (!stopped()) {
      await (this.version === "1.6"
        ? this.client.call("MeterValues", {
            connectorId: 1,
            transactionId,
            meterValue: this.meterValue(),
          })
        : this.event("Updated", "MeterValuePeriodic"));
      await new Promise((resolve) => setTimeout(resolve, 200));
    }
    const stop = { transactionId, idTag: tag, meterStop: Math.round(this.importWh) };
    await (this.version === "1.6"
      ? this.client.call("StopTransaction", { ...stop, timestamp: now() })
      : this.event("Ended", "EVDeparted"));
    await this.client.close();
    const { calls, faults, received, exportWh } = this;
    return [this.id, { calls, faults, received, importWh: this.importWh - 1000, exportWh }];
  }
}

function feedMeter(chargers, port) {
  const socket = dgram.createSocket("udp4").unref();
  const kw = () => chargers.reduce((sum, charger) => sum + charger.watts(), 0) / 1000;
  setInterval(() => socket.send(String(kw()), port, "127.0.0.1"), 200).unref();
}

async function main(url, password, ...pairs) {
  let stopped = false;
  process.stdin.on("end", () => (stopped = true)).resume();
  const chargers = pairs.map((pair) => new Charger(url, password, ...pair.split("=")));
  if (process.env.METER_PORT) feedMeter(chargers, Number(process.env.METER_PORT));
  const runs = chargers.map((charger, index) => charger.run(`TUG${index + 1}`, () => stopped));
  console.log(JSON.stringify(Object.fromEntries(await Promise.all(runs))));
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error);
  process.exit(1);
});
