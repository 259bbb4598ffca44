import torch
from transformers import BertConfig, BertForSequenceClassification


def classifier():
    """A tiny BERT without dropout, so that nothing is downloaded and every run is the same."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "vocab_size": 40}
    layers = {
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "max_position_embeddings": 8,
    }
    dropout = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    return BertForSequenceClassification(BertConfig(**sizes, **layers, **dropout))


def partition(index):
    """Batches of random texts, whose label says whether the first word is in the upper half."""
    generator = torch.Generator().manual_seed(index)
    texts = torch.randint(1, 40, (4 + 2 * index, 16, 8), generator=generator)
    return [{"input_ids": it, "labels": (it[:, 0] >= 20).long()} for it in texts]
