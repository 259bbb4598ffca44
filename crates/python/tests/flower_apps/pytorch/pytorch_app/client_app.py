import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from pytorch_app.task import network, partition

app = ClientApp()


def received(message):
    model = network()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    return model


@app.train()
def train(message, context):
    model, (batches, _) = (
        received(message),
        partition(context.node_config["partition-id"]),
    )
    optimiser = torch.optim.SGD(
        model.parameters(), message.content["config"]["lr"], 0.9
    )
    for images, labels in batches * context.run_config["local-epochs"]:
        optimiser.zero_grad()
        loss = cross_entropy(model(images), labels)
        loss.backward()
        optimiser.step()
    metrics = MetricRecord(
        {"train_loss": loss.item(), "num-examples": 32 * len(batches)}
    )
    content = RecordDict(
        {"arrays": ArrayRecord(model.state_dict()), "metrics": metrics}
    )
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message, context):
    _, (images, labels) = partition(context.node_config["partition-id"])
    loss = cross_entropy(received(message).eval()(images), labels).item()
    metrics = MetricRecord({"eval_loss": loss, "num-examples": len(labels)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
